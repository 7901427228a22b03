/* Reads, writes and copies through the mount, and what they leave in the two caches. */
#include <string.h>

#include "cache_private.h"

/* Without pressure a copy goes in steps of this size, and otherwise in those of the reviews. */
#define COPY_STEP (64 * MIB)

/* ---- Reading ---- */

struct reading {
    struct cache *cache;
    const struct transfer *transfer;
    struct ranked_file file;
    char *out;
    fs_deliver_fn *deliver;
    void *context;
    uint64_t grown;
};

static uint64_t resident_bytes(const struct pool *pool, pool_off at, uint64_t length)
{
    uint8_t pages[FS_READ_MAX / POOL_PAGE + 1];
    unsigned count = (unsigned)divide_up(at.v % POOL_PAGE + length, POOL_PAGE), found = 0;
    pool_resident(pool, OFF(round_down(at.v, POOL_PAGE)), count, pages);
    for (unsigned page = 0; page < count; page++)
        found += pages[page];
    return found == count ? length : MIN(length - 1, found * POOL_PAGE);
}

/* `hit` bytes of the range were resident. Unless `passed_by`, all of it is now. */
static void note_extent(struct reading *reading, pool_off at, uint64_t length, uint64_t hit,
                        bool passed_by)
{
    struct cache *cache = reading->cache;
    bool kernel_keeps = reading->transfer->kernel_keeps;
    struct cache_class_stats *stats = &cache->stats.classes[reading->file.class];
    pthread_mutex_lock(&cache->mutex);
    stats->hit_bytes += hit;
    stats->miss_bytes += length - hit;
    cache->explained += round_up(length - hit, POOL_PAGE);
    if (!passed_by) {
        pool_ledger_note(&cache->pool, at, length,
                         kernel_keeps ? tier_of_copy(&reading->file) : reading->file.tier,
                         !kernel_keeps && hit == length);
        reading->grown += length - hit;
    }
    pthread_mutex_unlock(&cache->mutex);
}

/* Touching a piece would fault, and leave it mapped, so that is done only where memory is ample. */
static int read_pieces(void *context, const struct iovec *pieces, int count)
{
    struct reading *reading = context;
    struct pool_pager *pager = &reading->cache->pager;
    bool pressed = __atomic_load_n(&reading->cache->pressed, __ATOMIC_RELAXED);
    size_t done = 0;
    for (int i = 0; i < count; done += pieces[i++].iov_len) {
        pool_off at = OFF((uintptr_t)pieces[i].iov_base - (uintptr_t)pager->pool->data);
        uint64_t length = pieces[i].iov_len;
        if (!pool_holds(pager->pool, at, length)) {
            memcpy(reading->out + done, pieces[i].iov_base, length);
            continue;
        }
        uint64_t hit = resident_bytes(pager->pool, at, length);
        if (!pressed && count == 1 && hit == length) {
            int result = reading->deliver(reading->context, pieces, 1);
            note_extent(reading, at, length, hit, false);
            return result;
        }
        enum pool_reading how = POOL_READ_AHEAD;
        if (pressed)
            how = reading->transfer->kernel_keeps && hit == 0 ? POOL_READ_PAST : POOL_READ_EXACT;
        int taken = pool_read(pager, how, at, reading->out + done, length);
        TRY(taken);
        note_extent(reading, at, length, hit, taken == POOL_READ_PAST);
    }
    return reading->deliver(reading->context, &(struct iovec){reading->out, done}, 1);
}

/* Gives the bytes that this may add. */
static uint64_t note_in_kernel(struct cache *cache, const struct ranked_file *file, uint64_t first,
                               uint64_t end, bool read_in)
{
    pthread_mutex_lock(&cache->mutex);
    kernel_ledger_note(&cache->kernel, file, first, end, read_in);
    pthread_mutex_unlock(&cache->mutex);
    return (end - MIN(first, end)) * POOL_PAGE;
}

int cache_read(struct cache *cache, const struct transfer *read, void *scratch,
               fs_deliver_fn *deliver, void *context)
{
    struct reading reading = {
        .cache = cache, .transfer = read, .out = scratch, .deliver = deliver, .context = context};
    policy_keep_pace(cache);
    /* If there is no such file, the read will say why. */
    if (cache_rank(cache, read->inode, &reading.file) && read->kernel_keeps) {
        uint64_t end = MIN(read->offset + read->size, reading.file.size);
        /* Those pages exist already, so room is made while the disk works. */
        policy_grow(cache, note_in_kernel(cache, &reading.file, read->offset / POOL_PAGE,
                                          divide_up(end, POOL_PAGE), true));
    }
    int result =
        fs_read_pieces(cache->fs, read->inode, read->offset, read->size, read_pieces, &reading);
    policy_grow(cache, reading.grown);
    return result;
}

/* ---- Writing and copying ---- */

/* The written run that holds or follows `*page`, which is moved past it. */
static bool next_written(struct cache *cache, snode_id inode, uint64_t *page, uint64_t end,
                         struct data_run *run)
{
    struct fs *fs = cache->fs;
    while (*page < end &&
           TX_READ(fs->store.journal, tx, data_run_at(fs->data, tx, inode, *page, end, run)) == 0) {
        *page += run->pages;
        if (run->state == DATA_WRITTEN)
            return true;
    }
    return false;
}

static void note_in_pool(struct cache *cache, snode_id inode, uint64_t page, uint64_t end,
                         enum tier tier)
{
    struct data_run run;
    while (next_written(cache, inode, &page, end, &run)) {
        pthread_mutex_lock(&cache->mutex);
        pool_ledger_note(&cache->pool, run.at, run.pages * POOL_PAGE, tier, false);
        pthread_mutex_unlock(&cache->mutex);
    }
}

bool cache_note_refill(struct cache *cache, snode_id inode, uint64_t offset)
{
    pthread_mutex_lock(&cache->mutex);
    cache->stats.refills++;
    bool was_read = kernel_ledger_was_read(&cache->kernel, inode, offset / POOL_PAGE);
    pthread_mutex_unlock(&cache->mutex);
    return was_read;
}

void cache_pace_write(struct cache *cache)
{
    policy_keep_pace(cache);
}

void cache_note_write(struct cache *cache, const struct transfer *write, bool in_flight)
{
    struct ranked_file file;
    if (write->size == 0 || !cache_rank(cache, write->inode, &file))
        return;
    uint64_t first = write->offset / POOL_PAGE;
    uint64_t end = divide_up(write->offset + write->size, POOL_PAGE);
    uint64_t grown = (end - first) * POOL_PAGE;
    /* Of a page that it has only partly written through, the kernel keeps nothing of use. */
    uint64_t usable_first = in_flight ? MIN(end, divide_up(write->offset, POOL_PAGE)) : first;
    uint64_t usable_end =
        in_flight ? MAX(usable_first, (write->offset + write->size) / POOL_PAGE) : end;

    if (write->kernel_keeps)
        grown += note_in_kernel(cache, &file, first, end, false);
    else
        usable_first = usable_end = end;
    note_in_pool(cache, file.inode, first, usable_first, file.tier);
    note_in_pool(cache, file.inode, usable_first, usable_end, tier_of_copy(&file));
    note_in_pool(cache, file.inode, usable_end, end, file.tier);
    policy_grow(cache, grown);
}

ssize_t cache_copy(struct cache *cache, snode_id from, uint64_t from_offset, snode_id to,
                   uint64_t to_offset, uint64_t length)
{
    struct ranked_file source;
    struct data_run run;
    if (!cache_rank(cache, from, &source) || from_offset >= source.size)
        return fs_copy(cache->fs, from, from_offset, to, to_offset, length);
    bool pressed = __atomic_load_n(&cache->pressed, __ATOMIC_RELAXED);
    uint64_t room = pressed ? __atomic_load_n(&cache->step, __ATOMIC_RELAXED) : COPY_STEP;
    length = MIN(length, source.size - from_offset);
    uint64_t first = from_offset / POOL_PAGE, end = divide_up(from_offset + length, POOL_PAGE);

    /* The copy reads through the mapping, which would fault a page at a time. Holes cost nothing.
     */
    uint64_t page = first, fetched = 0;
    while (fetched < room && next_written(cache, from, &page, end, &run)) {
        uint64_t pages = MIN(run.pages, divide_up(room - fetched, POOL_PAGE));
        pool_fetch(cache->pager.pool, run.at, pages * POOL_PAGE);
        fetched += pages * POOL_PAGE;
        page = run.page + pages;
    }
    if (fetched >= room)
        length = MIN(length, page * POOL_PAGE - from_offset);
    ssize_t count = fs_copy(cache->fs, from, from_offset, to, to_offset, length);
    note_in_pool(cache, from, first, divide_up(from_offset + length, POOL_PAGE), source.tier);
    struct ranked_file target;
    if (count > 0 && cache_rank(cache, to, &target))
        note_in_pool(cache, to, to_offset / POOL_PAGE,
                     divide_up(to_offset + (uint64_t)count, POOL_PAGE), target.tier);
    policy_grow(cache, 2 * fetched);
    policy_keep_pace(cache);
    return count;
}
