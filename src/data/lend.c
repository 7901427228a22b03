/* The changes to maps that direct access needs, where a client has written the bytes itself. */
#include "data_private.h"

/* Bounds the pages of one step, and so the allocator's work for it. */
#define STEP_PAGES ((uint64_t)1 << 14)

static bool is_page_range(uint64_t page, uint64_t pages)
{
    return pages && page < DATA_PAGES_MAX && pages <= DATA_PAGES_MAX - page;
}

int data_set_leased(struct data *data, struct tx *tx, snode_id id, bool leased)
{
    struct file file;
    TRY(file_load(data, tx, id, &file));
    if (leased && file.map.flags & (MAP_LEASED | MAP_HAS_DEAD))
        return -EBUSY;
    if (leased && file.map.pins)
        return -ETXTBSY;
    int wipes = leased ? file_wipes(&file) : 0;
    if (wipes)
        return wipes < 0 ? wipes : -EPERM;
    file.map.flags = (uint8_t)(leased ? file.map.flags | MAP_LEASED : file.map.flags & ~MAP_LEASED);
    return file_save(&file);
}

int data_pin(struct data *data, struct tx *tx, snode_id id, bool pin)
{
    struct file file;
    TRY(file_load(data, tx, id, &file));
    if (pin && file.map.flags & (MAP_LEASED | MAP_HAS_DEAD))
        return -EBUSY;
    if (pin && file.map.pins == MAP_PINS_MAX)
        return -ENOLCK;
    if (pin)
        file.map.pins++;
    else if (file.map.pins)
        file.map.pins--;
    return file_save(&file);
}

int data_extend(struct data *data, struct tx *tx, snode_id id, uint64_t size)
{
    if (size > DATA_SIZE_MAX)
        return -EFBIG;
    struct file file;
    TRY(file_load(data, tx, id, &file));
    file.map.size = MAX(file.map.size, size);
    return file_save(&file);
}

int data_mark_written(struct data *data, struct tx *tx, snode_id id, uint64_t page, uint64_t pages,
                      uint64_t *done)
{
    if (!is_page_range(page, pages))
        return -EINVAL;
    struct file file;
    struct data_run old;
    TRY(file_load(data, tx, id, &file));
    TRY(map_find(&file, page, page + MIN(pages, STEP_PAGES), &old));
    *done = old.pages;
    if (old.state != DATA_UNWRITTEN)
        return 0;
    struct data_run run = old;
    run.state = DATA_WRITTEN;
    TRY(map_replace(&file, &old, &run));
    return file_save(&file);
}

/* Puts the pages of `incoming`, a run of another file, in the place of `old`. */
static int adopt(struct file *file, const struct data_run *old, struct data_run incoming,
                 enum data_state state)
{
    incoming.page = old->page;
    if (incoming.state != DATA_HOLE) {
        incoming.state = state;
        TRY(alloc_retag(file->data->store->alloc, file->tx,
                        (struct extent){incoming.at, (uint32_t)incoming.pages},
                        file_space_kind(&file->map), file->id));
    }
    TRY(map_replace(file, old, &incoming));
    return file_save(file);
}

int data_exchange(struct data *data, struct tx *tx, snode_id id, uint64_t page, snode_id spare_id,
                  uint64_t spare_page, uint64_t pages, uint64_t *done)
{
    if (!is_page_range(page, pages) || !is_page_range(spare_page, pages) || id.v == spare_id.v)
        return -EINVAL;
    struct file file, spare;
    TRY(file_load(data, tx, id, &file));
    TRY(file_load(data, tx, spare_id, &spare));
    if (file.map.pins)
        return -ETXTBSY;

    struct data_run ours, theirs;
    TRY(map_find(&file, page, page + MIN(pages, STEP_PAGES), &ours));
    TRY(map_find(&spare, spare_page, spare_page + ours.pages, &theirs));
    *done = ours.pages = theirs.pages;
    TRY(adopt(&file, &ours, theirs, DATA_WRITTEN));
    return adopt(&spare, &theirs, ours, DATA_UNWRITTEN);
}

int data_add_spare(struct data *data, struct tx *tx, snode_id id, uint64_t page,
                   const struct extent_wish *wish, struct extent *out)
{
    if (!is_page_range(page, wish->pages))
        return -EFBIG;
    struct file spare;
    struct data_run hole;
    TRY(file_load(data, tx, id, &spare));
    TRY(map_find(&spare, page, page + wish->pages, &hole));
    if (hole.state != DATA_HOLE || hole.pages != wish->pages)
        return -EEXIST;

    spare.map.flags |= MAP_SPARE;
    TRY(alloc_extent(data->store->alloc, tx, wish, SPACE_DIRECT, id, out));
    hole.pages = out->pages;
    TRY(map_replace(&spare, &hole, &(struct data_run){page, out->pages, out->at, DATA_UNWRITTEN}));
    return file_save(&spare);
}

int data_drop_spare(struct data *data, struct tx *tx, snode_id id, uint64_t first, uint64_t end)
{
    struct file spare;
    TRY(file_load(data, tx, id, &spare));
    tx_use_reserve(tx);
    TRY(file_free_step(&spare, &first, end));
    TRY(file_save(&spare));
    return first < end ? DATA_AGAIN : 0;
}
