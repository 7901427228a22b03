/*
 * Changing the bytes of a file that is marked for secure deletion. Three passes in place would show
 * noise to readers and, on `file`, to a power cut. So the pages are swapped for copies, and the old
 * ones are wiped as any others that the file gives up. No old byte passes through the journal.
 */
#include "data_private.h"

/* The change: the bytes [offset, end) of the file. */
struct patch {
    uint64_t offset, end;
    const uint8_t *from; /* NULL for zeros */
};

int file_must_swap(const struct file *file)
{
    int wipes = file_wipes(file);
    return wipes > 0 ? !file->map.pins : wipes;
}

int file_prepare_swap(struct file *file, uint64_t page, uint64_t end)
{
    for (struct data_run run; page < end; page = run_end(&run)) {
        TRY(map_find(file, page, end, &run));
        if (run.state == DATA_HOLE)
            return 0;
    }
    if (!alloc_reserve_is_low(file->data->store->alloc))
        tx_use_reserve(file->tx);
    return 0;
}

/* A few pages from the middle of a large file must not each break into an empty chunk. */
static int take_space(struct file *file, uint64_t page, uint64_t pages, struct data_run *run)
{
    if (pages * POOL_PAGE >= file->data->options.swap_bytes)
        return file_take_space(file, page, pages, run);
    struct extent extent;
    struct extent_wish wish = {.pages = (uint32_t)pages, .min_pages = 1};
    TRY(alloc_extent(file->data->store->alloc, file->tx, &wish, SPACE_DATA, file->id, &extent));
    *run = (struct data_run){page, extent.pages, extent.at, DATA_UNWRITTEN};
    return 0;
}

static int keep_bytes(struct file *file, const struct data_run *old, const struct data_run *run,
                      uint64_t from, uint64_t to)
{
    if (from >= to)
        return 0;
    const uint8_t *bytes = file->tx->pool->data + run_place(old, from).v;
    return tx_fill_data(file->tx, run_place(run, from), bytes, to - from);
}

static int fill_copy(struct file *file, const struct data_run *old, const struct data_run *run,
                     const struct patch *patch)
{
    uint64_t first = run->page * POOL_PAGE, last = MIN(run_end(run) * POOL_PAGE, file->map.size);
    uint64_t from = MIN(last, MAX(first, patch->offset)), to = MIN(last, patch->end);
    TRY(keep_bytes(file, old, run, first, from));
    if (from < to)
        TRY(tx_fill_data(file->tx, run_place(run, from),
                         patch->from ? patch->from + (from - patch->offset) : NULL, to - from));
    return keep_bytes(file, old, run, to, last);
}

int file_swap_run(struct file *file, const struct data_run *old, uint64_t offset, uint64_t end,
                  const void *from)
{
    const struct patch patch = {offset, end, from};
    for (struct data_run run = hole_run(old->page, old->page); run_end(&run) < run_end(old);) {
        uint64_t page = run_end(&run);
        TRY(take_space(file, page, run_end(old) - page, &run));
        run.state = DATA_WRITTEN;
        struct data_run replaced = run_clip(old, page, run_end(&run));
        TRY(fill_copy(file, old, &run, &patch));
        TRY(file_give_up(file, &replaced));
        TRY(map_replace(file, &replaced, &run));
    }
    return 0;
}
