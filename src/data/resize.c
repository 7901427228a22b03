/* Changing a file's size and allocation: truncate, punch, fallocate and deletion. */
#include "data_private.h"

/* Frees a first part of the dead range. Returns whether any is left. */
static int trim_step(struct file *file)
{
    struct file_map *map = &file->map;
    uint64_t first = map->dead_first, end = (uint64_t)map->dead_last + 1;
    tx_use_reserve(file->tx);
    TRY(file_free_step(file, &first, end));
    if (first < end) {
        map->dead_first = (uint32_t)first;
        return 1;
    }
    map->flags &= (uint8_t)~MAP_HAS_DEAD;
    map->dead_first = map->dead_last = 0;
    return 0;
}

/* Makes [first, end) the dead range, frees what one step can, and saves the file. */
static int kill_pages(struct file *file, uint64_t first, uint64_t end)
{
    int left = 0;
    if (first < end && file->map.pages) {
        file->map.flags |= MAP_HAS_DEAD;
        file->map.dead_first = (uint32_t)first;
        file->map.dead_last = (uint32_t)(end - 1);
        file->moved = true;
        left = trim_step(file);
        TRY(left);
    }
    TRY(file_save(file));
    return left ? DATA_TRIM : 0;
}

int file_load_to_change(struct data *data, struct tx *tx, snode_id id, struct file *file)
{
    TRY(file_load(data, tx, id, file));
    if (!(file->map.flags & MAP_HAS_DEAD))
        return 0;
    TRY(trim_step(file));
    TRY(file_save(file));
    return DATA_AGAIN;
}

/* Zeroes [from, to), which lies within one page. */
static int zero_in_page(struct file *file, uint64_t from, uint64_t to)
{
    if (from >= to)
        return 0;
    struct data_run run;
    TRY(map_find(file, from / POOL_PAGE, from / POOL_PAGE + 1, &run));
    if (run.state != DATA_WRITTEN)
        return 0;
    return file_overwrite(file, run_place(&run, from), NULL, to - from);
}

/* Gives up [from, to), which lies within one page, and saves the file. */
static int punch_in_page(struct file *file, uint64_t from, uint64_t to)
{
    int must_swap = file_must_swap(file);
    TRY(must_swap);
    if (!must_swap || from >= to)
        return zero_in_page(file, from, to);
    struct data_run run;
    TRY(map_find(file, from / POOL_PAGE, from / POOL_PAGE + 1, &run));
    tx_use_reserve(file->tx);
    if (run.state == DATA_WRITTEN)
        TRY(file_swap_run(file, &run, from, to, NULL));
    return file_save(file);
}

int file_zero_tail(struct file *file, uint64_t old_size, uint64_t written_from)
{
    return zero_in_page(file, old_size, MIN(written_from, round_up(old_size, POOL_PAGE)));
}

int file_grow(struct file *file, uint64_t size, uint64_t written_from)
{
    uint64_t old = file->map.size;
    if (size <= old)
        return 0;
    file->map.size = size;
    return file_zero_tail(file, old, written_from);
}

int data_truncate(struct data *data, struct tx *tx, snode_id id, uint64_t size)
{
    if (size > DATA_SIZE_MAX)
        return -EFBIG;
    struct file file;
    int result = file_load_to_change(data, tx, id, &file);
    if (result != 0)
        return result;
    if (size > file.map.size) {
        TRY(file_grow(&file, size, size));
        return file_save(&file);
    }
    if (file.map.pins)
        return size == file.map.size ? 0 : -ETXTBSY;
    /* Bytes past the end stay in the last page, unless they have to be wiped. */
    int must_swap = size < file.map.size ? file_must_swap(&file) : 0;
    TRY(must_swap);
    file.map.size = size;
    if (must_swap)
        TRY(punch_in_page(&file, size, round_up(size, POOL_PAGE)));
    return kill_pages(&file, divide_up(size, POOL_PAGE), DATA_PAGES_MAX);
}

int data_punch(struct data *data, struct tx *tx, snode_id id, uint64_t offset, uint64_t length)
{
    struct file file;
    int result = file_load_to_change(data, tx, id, &file);
    if (result != 0)
        return result;
    if (file.map.pins)
        return -ETXTBSY;
    if (offset >= DATA_SIZE_MAX)
        return 0;

    uint64_t end = offset + MIN(length, DATA_SIZE_MAX - offset);
    uint64_t head_end = MIN(end, round_up(offset, POOL_PAGE));
    tx_use_reserve(tx);
    result = kill_pages(&file, divide_up(offset, POOL_PAGE), end / POOL_PAGE);
    TRY(result);
    /*
     * Last, as on `file` this cannot be undone. Not past the end, where the bytes may be those of a
     * longer file that a power cut brings back.
     */
    TRY(punch_in_page(&file, offset, MIN(head_end, file.map.size)));
    TRY(punch_in_page(&file, MAX(head_end, round_down(end, POOL_PAGE)), MIN(end, file.map.size)));
    return result;
}

int data_trim(struct data *data, struct tx *tx, snode_id id)
{
    struct file file;
    int result = file_load_to_change(data, tx, id, &file);
    if (result != DATA_AGAIN)
        return result;
    return file.map.flags & MAP_HAS_DEAD ? DATA_AGAIN : 0;
}

int data_clear(struct data *data, struct tx *tx, snode_id id)
{
    struct file file;
    TRY(file_load(data, tx, id, &file));
    if (file.map.pins || file.map.flags & MAP_LEASED)
        return -ETXTBSY;
    file.map.size = 0;
    /* An earlier step has freed all that lies before its dead range, so the search is short. */
    int result = kill_pages(&file, 0, DATA_PAGES_MAX);
    return result == DATA_TRIM ? DATA_AGAIN : result;
}

/* Refuses a range whose holes cannot fit, even if all of the file's pages lie within it. */
static int check_room(const struct file *file, uint64_t pages)
{
    struct alloc_usage usage;
    alloc_usage(file->data->store->alloc, &usage);
    return pages > file->map.pages + usage.available / POOL_PAGE ? -ENOSPC : 0;
}

int data_allocate(struct data *data, struct tx *tx, snode_id id, uint64_t offset, uint64_t end,
                  bool keep_size, uint64_t *next)
{
    *next = offset;
    if (end > DATA_SIZE_MAX)
        return -EFBIG;
    if (offset > end)
        return -EINVAL;
    struct file file;
    int result = file_load_to_change(data, tx, id, &file);
    if (result != 0)
        return result;

    uint64_t page = offset / POOL_PAGE, end_page = divide_up(end, POOL_PAGE);
    TRY(check_room(&file, end_page - page));
    for (unsigned runs = 0; page < end_page && runs < data->options.step_runs; runs++) {
        struct data_run run;
        TRY(map_find(&file, page, end_page, &run));
        if (run.state == DATA_HOLE) {
            TRY(file_take_space(&file, page, run.pages, &run));
            struct data_run hole = hole_run(page, run_end(&run));
            TRY(map_replace(&file, &hole, &run));
        }
        page = run_end(&run);
    }
    if (page == end_page && !keep_size)
        TRY(file_grow(&file, end, end));
    TRY(file_save(&file));
    *next = MIN(end, page * POOL_PAGE);
    return page < end_page ? DATA_AGAIN : 0;
}
