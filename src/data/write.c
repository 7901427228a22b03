/* Writing and copying: each part of a write takes the way that suits the pages under it. */
#include "data_private.h"

/* The most that one call of data_copy moves. */
#define COPY_STEP MIB

/* The bytes [offset, end) of a file, on their way in. */
struct write {
    struct file *file;
    uint64_t offset;
    uint64_t end;
    const uint8_t *from; /* NULL for zeros */
    /* The pages [late_page, late_end) hold all that is to be overwritten in place on `file`. */
    uint64_t late_page;
    uint64_t late_end;
    bool swaps_all; /* see file_must_swap */
};

static const void *source_at(const struct write *write, uint64_t offset)
{
    return write->from ? write->from + (offset - write->offset) : NULL;
}

static void add_at_commit(void *counter, uint64_t bytes, bool committed)
{
    if (committed)
        __atomic_fetch_add((uint64_t *)counter, bytes, __ATOMIC_RELAXED);
}

static int count_bytes(struct file *file, enum write_way way, uint64_t bytes)
{
    uint64_t *counter = &file->data->written[tx_lane(file->tx)].bytes[way];
    return tx_defer(file->tx, add_at_commit, counter, bytes);
}

int file_overwrite(struct file *file, pool_off at, const void *from, uint64_t length)
{
    if (file->tx->pool->medium == POOL_FILE)
        return tx_fill_data(file->tx, at, from, length);
    return tx_store_data(file->tx, at, from, length);
}

/* Fills pages that nothing can read yet, with zeros around the bytes as far as the file reaches. */
static int fill_run(const struct write *write, const struct data_run *run, enum write_way way)
{
    struct file *file = write->file;
    uint64_t first = run->page * POOL_PAGE, last = MIN(run_end(run) * POOL_PAGE, file->map.size);
    uint64_t from = MAX(first, write->offset), to = MIN(last, write->end);
    if (first < from)
        TRY(tx_fill_data(file->tx, run->at, NULL, from - first));
    TRY(tx_fill_data(file->tx, run_place(run, from), source_at(write, from), to - from));
    if (to < last)
        TRY(tx_fill_data(file->tx, run_place(run, to), NULL, last - to));
    return count_bytes(file, way, to - from);
}

static int write_unwritten(const struct write *write, const struct data_run *old)
{
    struct data_run run = *old;
    run.state = DATA_WRITTEN;
    /* Space was promised, so the tables may come out of the reserve if nothing else follows. */
    if (run_end(old) * POOL_PAGE >= write->end)
        tx_use_reserve(write->file->tx);
    TRY(fill_run(write, &run, WAY_FRESH));
    return map_replace(write->file, old, &run);
}

/* Writes the pages of `old` to fresh space, and points the table there. */
static int write_fresh(const struct write *write, const struct data_run *old, enum write_way way)
{
    struct file *file = write->file;
    for (uint64_t page = old->page; page < run_end(old);) {
        struct data_run run;
        TRY(file_take_space(file, page, run_end(old) - page, &run));
        run.state = DATA_WRITTEN;
        TRY(fill_run(write, &run, way));
        struct data_run replaced = run_clip(old, page, run_end(&run));
        if (replaced.state != DATA_HOLE)
            TRY(file_give_up(file, &replaced));
        TRY(map_replace(file, &replaced, &run));
        page = run_end(&run);
    }
    return 0;
}

static uint64_t bytes_in_run(const struct write *write, const struct data_run *run, uint64_t *from)
{
    *from = MAX(run->page * POOL_PAGE, write->offset);
    return MIN(run_end(run) * POOL_PAGE, write->end) - *from;
}

static int overwrite_run(const struct write *write, const struct data_run *run)
{
    uint64_t from, length = bytes_in_run(write, run, &from);
    return file_overwrite(write->file, run_place(run, from), source_at(write, from), length);
}

static int write_in_place(struct write *write, const struct data_run *run)
{
    uint64_t from, length = bytes_in_run(write, run, &from);
    if (write->file->tx->pool->medium != POOL_FILE) {
        TRY(overwrite_run(write, run));
        return count_bytes(write->file, WAY_JOURNALED, length);
    }
    if (!write->late_end)
        write->late_page = run->page;
    write->late_end = run_end(run);
    return count_bytes(write->file, WAY_IN_PLACE, length);
}

/* An overwrite on `file` cannot be undone, so it comes after all that can fail. */
static int write_late(const struct write *write)
{
    for (uint64_t page = write->late_page; page < write->late_end;) {
        struct data_run run;
        TRY(map_find(write->file, page, write->late_end, &run));
        TRY(overwrite_run(write, &run));
        page = run_end(&run);
    }
    return 0;
}

static int write_copy(const struct write *write, const struct data_run *run)
{
    uint64_t from;
    TRY(file_swap_run(write->file, run, write->offset, write->end, write->from));
    return count_bytes(write->file, WAY_SWAPPED, bytes_in_run(write, run, &from));
}

static int write_pages(struct write *write, uint64_t page, uint64_t end, bool swap)
{
    while (page < end) {
        struct data_run run;
        TRY(map_find(write->file, page, end, &run));
        if (run.state == DATA_HOLE)
            TRY(write_fresh(write, &run, WAY_FRESH));
        else if (run.state == DATA_UNWRITTEN)
            TRY(write_unwritten(write, &run));
        else if (write->swaps_all)
            TRY(write_copy(write, &run));
        else if (swap)
            TRY(write_fresh(write, &run, WAY_SWAPPED));
        else
            TRY(write_in_place(write, &run));
        page = run_end(&run);
    }
    return 0;
}

/* An overwrite must not need space, so a nearly full pool takes it through the journal. */
static bool should_swap(const struct file *file, uint64_t length)
{
    if (length < file->data->options.swap_bytes || file->map.pins ||
        file->tx->pool->medium == POOL_FILE)
        return false;
    struct alloc_usage usage;
    alloc_usage(file->data->store->alloc, &usage);
    return usage.available >= 2 * length + MIB;
}

static int write_range(struct file *file, uint64_t offset, const void *from, uint64_t length)
{
    struct write write = {.file = file, .offset = offset, .end = offset + length, .from = from};
    uint64_t first = offset / POOL_PAGE, end = divide_up(write.end, POOL_PAGE);
    uint64_t whole_first = divide_up(offset, POOL_PAGE), whole_end = write.end / POOL_PAGE;
    bool overwrites = offset < file->map.size;
    uint64_t old_size = file->map.size;
    bool on_file = file->tx->pool->medium == POOL_FILE;
    TRY(file_grow(file, write.end, on_file ? old_size : offset));

    int must_swap = overwrites ? file_must_swap(file) : 0;
    TRY(must_swap);
    write.swaps_all = must_swap;
    if (must_swap) {
        TRY(file_prepare_swap(file, first, end));
    } else if (overwrites && whole_first < whole_end && should_swap(file, length)) {
        /* Only whole pages are swapped, so that no old byte has to be copied. */
        TRY(write_pages(&write, first, whole_first, false));
        TRY(write_pages(&write, whole_first, whole_end, true));
        first = whole_end;
    }
    TRY(write_pages(&write, first, end, false));
    /* A large record borrows space for a moment, which an overwrite must get even in a full pool.
     */
    if (file->map.pages == file->saved.pages)
        tx_use_reserve(file->tx);
    TRY(file_save(file));
    /* Late too: these may be the bytes of a longer file that a power cut brings back. */
    if (on_file)
        TRY(file_zero_tail(file, old_size, offset));
    return write_late(&write);
}

static bool fits_a_file(uint64_t offset, uint64_t length)
{
    return offset <= DATA_SIZE_MAX && length <= DATA_SIZE_MAX - offset;
}

int data_write(struct data *data, struct tx *tx, snode_id id, uint64_t offset, const void *from,
               size_t length)
{
    if (length > DATA_WRITE_MAX)
        return -EINVAL;
    if (!fits_a_file(offset, length))
        return -EFBIG;
    struct file file;
    int result = file_load_to_change(data, tx, id, &file);
    if (result != 0 || length == 0)
        return result;
    return write_range(&file, offset, from, length);
}

/* Makes a first part of a range read as zeros, allocating nothing, and shortens `*length` to it. */
static int copy_hole(struct file *file, uint64_t offset, uint64_t *length)
{
    struct data_run run;
    TRY(map_find(file, offset / POOL_PAGE, divide_up(offset + *length, POOL_PAGE), &run));
    *length = MIN(*length, run_end(&run) * POOL_PAGE - offset);
    if (run.state != DATA_WRITTEN)
        return file_grow(file, offset + *length, offset + *length);
    *length = MIN(*length, COPY_STEP);
    return write_range(file, offset, NULL, *length);
}

int data_copy(struct data *data, struct tx *tx, snode_id from, uint64_t from_offset, snode_id to,
              uint64_t to_offset, uint64_t length, uint64_t *copied)
{
    *copied = 0;
    struct file source, target;
    int result = file_load_to_change(data, tx, to, &target);
    if (result != 0)
        return result;
    TRY(file_load(data, tx, from, &source));
    if (from_offset >= source.map.size || length == 0)
        return 0;
    if (to_offset >= DATA_SIZE_MAX)
        return -EFBIG;
    length = MIN(length, MIN(source.map.size - from_offset, DATA_SIZE_MAX - to_offset));
    if (from.v == to.v && from_offset < to_offset + length && to_offset < from_offset + length)
        return -EINVAL;

    struct data_run run;
    TRY(file_find(&source, from_offset / POOL_PAGE, divide_up(from_offset + length, POOL_PAGE),
                  &run));
    length = MIN(length, run_end(&run) * POOL_PAGE - from_offset);
    if (run.state == DATA_WRITTEN) {
        length = MIN(length, COPY_STEP);
        const uint8_t *bytes = tx->pool->data + run_place(&run, from_offset).v;
        TRY(write_range(&target, to_offset, bytes, length));
    } else {
        TRY(copy_hole(&target, to_offset, &length));
    }
    *copied = length;
    return file_save(&target);
}
