/*
 * A client's write. A small overwrite is a patch: it goes to the log and then over the old bytes.
 * Anything else is copied once, to pages that nothing reads yet, and a record says where they go.
 *
 * The client may be stopped between any two instructions here, and the owner may take the file back
 * meanwhile. So the gate says that a write has begun, the control block says which of the file's
 * pages it may touch, and the write counts only if the gate was still open at its commit.
 */
#include <sys/mman.h>

#include "direct_client.h"

#ifndef MADV_POPULATE_READ
#define MADV_POPULATE_READ 22
#endif

struct write {
    struct direct_file *file;
    struct pool *pool;
    const struct iovec *pieces;
    struct cursor from;
    uint64_t offset, end;
    uint64_t time;
    int failure; /* of a store to the pool */
};

static pool_off place_of(const struct write *write, const void *address)
{
    return OFF((uint64_t)((const uint8_t *)address - write->pool->data));
}

static void store(struct write *write, pool_off at, const void *from, uint64_t length)
{
    if (length && pool_write(write->pool, at, from, length) < 0)
        write->failure = -EIO;
}

static void store_next(struct write *write, pool_off at, uint64_t length)
{
    while (length) {
        uint64_t part = length;
        const void *bytes = cursor_take(&write->from, &part);
        store(write, at, bytes, part);
        at = off_add(at, part);
        length -= part;
    }
}

/* Stores the next bytes over [offset, end) of whatever the map describes. */
static void store_mapped(struct write *write, const struct page_map *map, uint64_t offset,
                         uint64_t end)
{
    while (offset < end) {
        struct data_run run = page_map_find(map, offset / POOL_PAGE, divide_up(end, POOL_PAGE));
        uint64_t length = MIN(end, (run.page + run.pages) * POOL_PAGE) - offset;
        assert(run.state != DATA_HOLE);
        store_next(write, off_add(run.at, offset % POOL_PAGE), length);
        offset += length;
    }
}

static pool_off place_in(const struct page_map *map, uint64_t offset)
{
    uint64_t page = offset / POOL_PAGE;
    return off_add(page_map_find(map, page, page + 1).at, offset % POOL_PAGE);
}

static bool all_written(const struct page_map *map, uint64_t page, uint64_t end)
{
    while (page < end) {
        struct data_run run = page_map_find(map, page, end);
        if (run.state != DATA_WRITTEN)
            return false;
        page += run.pages;
    }
    return true;
}

/* ---- The gate ---- */

static bool move_gate(struct direct_file *file, uint64_t to)
{
    uint64_t expected = file->gate;
    if (!__atomic_compare_exchange_n(&file->log->control.gate, &expected, to, false,
                                     __ATOMIC_SEQ_CST, __ATOMIC_RELAXED))
        return false;
    file->gate = to;
    return true;
}

static void set_range(struct page_range *shared, struct page_range range)
{
    __atomic_store_n(&shared->first, range.first, __ATOMIC_RELAXED);
    __atomic_store_n(&shared->count, range.count, __ATOMIC_RELAXED);
}

static int begin(struct write *write, struct page_range written, struct page_range unwritten)
{
    struct direct_file *file = write->file;
    struct log_control *control = &file->log->control;
    set_range(&control->written, written);
    set_range(&control->unwritten, unwritten);
    __atomic_store_n(&control->time, write->time, __ATOMIC_RELAXED);
    return move_gate(file, file->gate | GATE_BUSY) ? 0 : -EAGAIN;
}

static void finish(struct direct_file *file)
{
    file->gate &= ~(GATE_BUSY | GATE_PATCHING);
    __atomic_fetch_and(&file->log->control.gate, ~(GATE_BUSY | GATE_PATCHING), __ATOMIC_SEQ_CST);
}

/* Makes a record durable and moves the gate on, which is the commit. */
static int commit(struct write *write, struct log_record *record, struct log_record *place,
                  uint64_t gate)
{
    struct direct_file *file = write->file;
    record->number = gate_records(file->gate);
    record->time = write->time;
    record->checksum = record_checksum(record, file->salt);
    if (!write->failure)
        store(write, place_of(write, place), record, sizeof(*record));
    /* A crash before this fence leaves a record that may fail its checksums: no write at all. */
    pool_fence(write->pool, POINT_RECORD);
    if (!write->failure && move_gate(file, gate))
        return 0;
    finish(file);
    return write->failure ? write->failure : -EAGAIN;
}

/* ---- Patches ---- */

static uint64_t patch_checksum(struct write *write, uint64_t length)
{
    /* The copy in the log has bypassed the cache, so the caller's is the quicker to read. */
    const void *bytes =
        write->pieces->iov_len == length ? write->pieces->iov_base : write->file->log->patch_bytes;
    return hash_bytes(bytes, length, write->file->salt);
}

static int write_patch(struct write *write)
{
    struct direct_file *file = write->file;
    uint64_t page = write->offset / POOL_PAGE, length = write->end - write->offset;
    TRY(begin(write, (struct page_range){page, divide_up(write->end, POOL_PAGE) - page},
              (struct page_range){0, 0}));

    store_next(write, place_of(write, file->log->patch_bytes), length);
    struct log_record record = {
        .kind = LOG_PATCH,
        .first = write->offset,
        .count = length,
        .size = file->size,
        .bytes_checksum = patch_checksum(write, length),
    };
    uint64_t patches = (file->gate + GATE_PATCH_ONE) & GATE_PATCH_MASK;
    TRY(commit(write, &record, &file->log->patch,
               (file->gate & ~GATE_PATCH_MASK) | patches | GATE_PATCHING));

    write->from = (struct cursor){write->pieces, 0};
    store_mapped(write, &file->map, write->offset, write->end);
    /* A crash before this fence leaves torn bytes in place, and the record that mends them. */
    pool_fence(write->pool, POINT_APPLIED);
    finish(file);
    return 0;
}

/* ---- All other writes ---- */

/* One call maps what would otherwise take a fault for each page. */
static void fault_in(const struct pool *pool, const struct direct_reply *reply)
{
    for (uint64_t i = 0; pool->medium == POOL_MEMORY && i < reply->extent_count; i++)
        (void)madvise(pool->data + reply->extents[i].pool_page * POOL_PAGE,
                      reply->extents[i].pages * POOL_PAGE, MADV_POPULATE_READ);
}

static int get_spare(struct direct_file *file, uint64_t pages)
{
    if (file->spare_end - file->spare_next < pages) {
        struct direct_reply *reply = &file->reply;
        TRY(file_call(file, DIRECT_SUPPLY, file->spare_next, pages));
        uint64_t end = reply->end;
        page_map_clear(&file->spare);
        file->spare_base = file->spare_end = file->spare_next;
        reply->end = file->spare_base + round_up(end - file->spare_base, WINDOW_PAGES);
        TRY(page_map_learn(&file->spare, file->port->pool, reply, file->spare_base,
                           file->spare_base));
        file->spare_end = end;
        fault_in(file->port->pool, reply);
    }
    if (file->spare_end - file->spare_next < pages)
        return -ENOSPC;
    uint64_t first = file->spare_next - file->spare_base;
    return page_map_reserve(&file->spare, first, first + pages);
}

static int get_record(struct direct_file *file)
{
    uint64_t folded = __atomic_load_n(&file->log->control.folded, __ATOMIC_ACQUIRE);
    if ((uint32_t)(gate_records(file->gate) - folded) < LOG_RECORDS)
        return 0;
    return file_call(file, DIRECT_FOLD, 0, 0);
}

/* Fills [from, to) of a new page, which starts at `at`, with what the file has there now. */
static void keep_old_bytes(struct write *write, pool_off at, uint64_t from, uint64_t to)
{
    const struct direct_file *file = write->file;
    uint64_t page = from / POOL_PAGE, kept = from;
    if (from >= to)
        return;
    if (from < file->size && all_written(&file->map, page, page + 1)) {
        kept = MIN(to, file->size);
        store(write, at, write->pool->data + place_in(&file->map, from).v, kept - from);
    }
    store(write, off_add(at, kept - from), NULL, to - kept);
}

/* Writes the record's pages whole, into those that `map` has from `first` on. */
static void store_pages(struct write *write, const struct log_record *record,
                        const struct page_map *map, uint64_t first)
{
    uint64_t start = record->first * POOL_PAGE, shift = first * POOL_PAGE - start;
    uint64_t from = MAX(start, write->offset);
    uint64_t stop = MIN(start + record->count * POOL_PAGE, record->size);
    keep_old_bytes(write, place_in(map, start + shift), start, from);
    store_mapped(write, map, from + shift, write->end + shift);
    if (write->end < stop)
        keep_old_bytes(write, place_in(map, write->end + shift), write->end, stop);
}

/* Bytes past the end of the last page are undefined, so they can be written where they are. */
static void store_tail(struct write *write)
{
    const struct direct_file *file = write->file;
    uint64_t page_end = round_up(file->size, POOL_PAGE), gap_end = MIN(write->offset, page_end);
    store(write, place_in(&file->map, file->size), NULL, gap_end - file->size);
    store_mapped(write, &file->map, gap_end, MIN(write->end, page_end));
}

/* Does to the client's maps what folding a swap will do to the owner's. */
static void swap_in_maps(struct direct_file *file, const struct log_record *record)
{
    uint64_t slot = record->slot - file->spare_base;
    /*
     * The displaced pages serve the next write, as they are this client's and mapped already. But a
     * power cut on `file` may undo the swap, and they must then hold what they held.
     */
    bool reusable = file->port->pool->medium != POOL_FILE;
    for (uint64_t done = 0; done < record->count;) {
        uint64_t page = record->first + done;
        struct data_run old = page_map_find(&file->map, page, record->first + record->count);
        struct data_run fresh = page_map_find(&file->spare, slot + done, slot + done + old.pages);
        page_map_set(&file->map, &(struct data_run){page, fresh.pages, fresh.at, DATA_WRITTEN});
        file->pages += old.state == DATA_HOLE ? fresh.pages : 0;
        reusable &= old.state != DATA_HOLE;
        if (reusable)
            page_map_set(&file->spare,
                         &(struct data_run){slot + done, fresh.pages, old.at, DATA_UNWRITTEN});
        done += fresh.pages;
    }
    if (!reusable)
        file->spare_next += record->count;
}

/* Chooses the record's pages and their way, and gets all that it will need. */
static int plan_record(struct write *write, bool has_tail, struct log_record *record)
{
    struct direct_file *file = write->file;
    uint64_t first = write->offset / POOL_PAGE, end = divide_up(write->end, POOL_PAGE);
    if (has_tail && first == file->size / POOL_PAGE)
        first++;
    *record = (struct log_record){
        .kind = LOG_SWAP,
        .first = first,
        .count = end - first,
        .slot = file->spare_next,
        .size = MAX(file->size, write->end),
    };
    TRY(get_record(file));
    if (first == end)
        return 0;
    TRY(page_map_reserve(&file->map, first, end));
    struct data_run run = page_map_find(&file->map, first, end);
    if (run.state != DATA_UNWRITTEN || run.pages < record->count)
        return get_spare(file, record->count);
    record->kind = LOG_FILL;
    return 0;
}

static bool may_reach(const struct direct_file *file, uint64_t end)
{
    return end <= file->size || holds_word(file);
}

static int write_record(struct write *write)
{
    struct direct_file *file = write->file;
    uint64_t last = file->size / POOL_PAGE;
    bool has_tail = write->offset >= file->size && file->size % POOL_PAGE;
    if (has_tail) {
        TRY(file_learn(file, last, last + 1));
        has_tail = all_written(&file->map, last, last + 1);
    }
    struct log_record record;
    TRY(plan_record(write, has_tail, &record));
    bool fills = record.kind == LOG_FILL;
    TRY(begin(write, (struct page_range){last, has_tail},
              (struct page_range){record.first, fills ? record.count : 0}));
    /* The owner clears the word and then reads the gate, so one of the two sees the other. */
    if (!may_reach(file, write->end)) {
        finish(file);
        return -EUSERS;
    }

    if (has_tail)
        store_tail(write);
    if (fills)
        store_pages(write, &record, &file->map, record.first);
    else if (record.count)
        store_pages(write, &record, &file->spare, record.slot - file->spare_base);
    /* A crash before this fence leaves bytes that nothing points to. */
    pool_fence(write->pool, POINT_NEW_DATA);
    TRY(commit(write, &record, &file->log->records[gate_records(file->gate) % LOG_RECORDS],
               (file->gate & ~GATE_BUSY) + ((uint64_t)1 << GATE_RECORD_SHIFT)));

    file->size = record.size;
    if (fills)
        page_map_set(&file->map, &(struct data_run){record.first, record.count,
                                                    place_in(&file->map, record.first * POOL_PAGE),
                                                    DATA_WRITTEN});
    else
        swap_in_maps(file, &record);
    return 0;
}

static int write_locked(struct direct_file *file, uint64_t *offset, const struct iovec *pieces,
                        uint64_t length)
{
    if (file->kind != LEASE_WRITE || !lease_lasts(file))
        return -EAGAIN;
    struct write write = {
        .file = file,
        .pool = file->port->pool,
        .pieces = pieces,
        .from = {pieces, 0},
        .offset = *offset == DIRECT_APPEND ? file->size : *offset,
        .time = clock_ns(CLOCK_REALTIME),
    };
    if (write.offset > DATA_SIZE_MAX - length)
        return -EFBIG;
    write.end = write.offset + length;
    if (length && !may_reach(file, write.end))
        return -EUSERS;
    if (length) {
        uint64_t page = write.offset / POOL_PAGE, end = divide_up(write.end, POOL_PAGE);
        TRY(file_learn(file, page, end));
        bool patch = length <= LOG_PATCH_MAX && write.end <= file->size &&
                     all_written(&file->map, page, end);
        TRY(patch ? write_patch(&write) : write_record(&write));
    }
    *offset = write.offset;
    return 0;
}

ssize_t direct_file_write(struct direct_file *file, uint64_t *offset, const struct iovec *pieces,
                          int count)
{
    uint64_t length = pieces_length(pieces, count, LOG_WRITE_MAX);
    if (length > LOG_WRITE_MAX)
        return -EMSGSIZE;
    pthread_rwlock_wrlock(&file->lock);
    int result = write_locked(file, offset, pieces, length);
    pthread_rwlock_unlock(&file->lock);
    TRY(result);
    return direct_traffic_count(file->port->traffic, TRAFFIC_WRITTEN, (ssize_t)length);
}
