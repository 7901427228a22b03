/* Secret transactions: wiping the bytes that they give up in place, and then their own records. */
#include "journal_private.h"

#include <string.h>

/* ---- Inside a transaction ---- */

int tx_wipe(struct tx *tx, pool_off at, uint64_t size)
{
    static const uint8_t zeros[POOL_PAGE];
    tx_keep_secret(tx);
    for (uint64_t done = 0; done < size; done += sizeof zeros) {
        size_t length = MIN(sizeof zeros, size - done);
        /* The zeros are what lets a replay mend the range, wherever a crash stops the passes. */
        TRY(tx_store_bytes(tx, off_add(at, done), zeros, length));
        struct tx_data *data = vec_append(&tx->data, sizeof *data, 1);
        if (!data)
            return tx_fail(tx, -ENOMEM);
        *data = (struct tx_data){.at = off_add(at, done), .size = length, .wipes = true};
    }
    return 0;
}

/* Recovery cannot tell what a torn or unsynced record held, so the mark warns it beforehand. */
int wipe_admit_secrets(struct journal *journal)
{
    if (__atomic_load_n(&journal->has_secrets, __ATOMIC_ACQUIRE))
        return 0;
    int result = 0;
    pthread_mutex_lock(&journal->checkpoint_mutex);
    if (!journal->mark.secrets) {
        journal->mark.secrets = true;
        result = mark_write(journal->pool, &journal->mark, POINT_OTHER);
    }
    __atomic_store_n(&journal->has_secrets, result == 0, __ATOMIC_RELEASE);
    pthread_mutex_unlock(&journal->checkpoint_mutex);
    return result;
}

void wipe_note_record(const struct tx *tx, struct lane *lane, uint64_t position)
{
    if (lane->secrets.from == lane->secrets.to)
        lane->secrets.from = position;
    lane->secrets.to = lane->head;
    __atomic_fetch_add(&tx->journal->stats.secret_commits, 1, __ATOMIC_RELAXED);
    if (tx->disowns_past)
        __atomic_store_n(&tx->journal->past_is_secret, true, __ATOMIC_RELAXED);
}

static int cover_ranges(const struct pool_pass *pass, void *context)
{
    const struct vec *ranges = context;
    const struct tx_data *data = ranges->items;
    for (size_t i = 0; i < ranges->count; i++)
        if (data[i].wipes)
            TRY(pool_scramble(pass, data[i].at, data[i].size));
    return 0;
}

void wipe_at_commit(struct tx *tx)
{
    const struct tx_data *data = tx->data.items;
    bool any = false;
    for (size_t i = 0; i < tx->data.count && !any; i++)
        any = data[i].wipes;
    /* On `dax` this fails only if the pool has, and the commit stands all the same. */
    if (any && tx->pool->medium != POOL_FILE)
        (void)!pool_wipe(tx->pool, cover_ranges, &tx->data);
}

/* ---- After a replay, which has put every range in its final state ---- */

struct replayed {
    struct vec ranges; /* struct tx_data */
    struct vec bytes;  /* what they hold, end to end */
};

static int wipe_and_restore(struct pool *pool, struct replayed *replayed)
{
    const struct tx_data *ranges = replayed->ranges.items;
    const uint8_t *bytes = replayed->bytes.items;
    if (replayed->ranges.count > 0)
        TRY(pool_wipe(pool, cover_ranges, &replayed->ranges));
    for (size_t i = 0; i < replayed->ranges.count; bytes += ranges[i++].size) {
        memcpy(pool->data + ranges[i].at.v, bytes, ranges[i].size);
        pool_flush(pool, ranges[i].at, ranges[i].size);
    }
    replayed->ranges.count = replayed->bytes.count = 0;
    return 0;
}

static int save_range(struct journal *journal, const struct entry *entry, void *context)
{
    struct replayed *replayed = context;
    if (entry->type != ENTRY_WIPE)
        return 0;
    /* Short of memory, the ranges go in more batches than one. */
    if (vec_reserve(&replayed->ranges, sizeof(struct tx_data), 1) < 0 ||
        vec_reserve(&replayed->bytes, 1, entry->size) < 0)
        TRY(wipe_and_restore(journal->pool, replayed));
    struct tx_data *range = vec_append(&replayed->ranges, sizeof *range, 1);
    void *bytes = vec_append(&replayed->bytes, 1, entry->size);
    if (!range || !bytes)
        return -ENOMEM;
    *range = (struct tx_data){.at = entry->at, .size = entry->size, .wipes = true};
    memcpy(bytes, journal->pool->data + entry->at.v, entry->size);
    return 0;
}

int wipe_replayed(struct journal *journal, const struct cut *cut, bool skip_damage)
{
    struct tx_data range_storage[32];
    uint8_t byte_storage[POOL_PAGE];
    struct replayed replayed;
    if (journal->pool->options.inspect)
        return 0;
    vec_init(&replayed.ranges, range_storage, COUNT_OF(range_storage));
    vec_init(&replayed.bytes, byte_storage, sizeof byte_storage);
    int result = lanes_walk(journal, cut, skip_damage, save_range, &replayed);
    if (result == 0)
        result = wipe_and_restore(journal->pool, &replayed);
    vec_free(&replayed.ranges);
    vec_free(&replayed.bytes);
    return result;
}

/* ---- The lanes ---- */

void wipe_take_secrets(struct journal *journal, struct cut *cut)
{
    bool past_too = __atomic_exchange_n(&journal->past_is_secret, false, __ATOMIC_RELAXED);
    cut->secret_commits = __atomic_load_n(&journal->stats.secret_commits, __ATOMIC_RELAXED);
    for (unsigned number = 0; number < journal->lane_count; number++) {
        struct lane *lane = &journal->lanes[number];
        cut->secrets[number] = lane->secrets;
        lane->secrets = (struct stretch){0};
        if (!past_too)
            continue;
        uint64_t oldest = lane->head - MIN(lane->head, journal->lane_size);
        cut->secrets[number] = (struct stretch){MAX(oldest, lane->blank_to), lane->head};
        lane->blank_to = lane->head;
        /* Keeps commits out of the retired part until this checkpoint moves the tail on again. */
        __atomic_store_n(&lane->tail, MIN(lane->tail, cut->secrets[number].from), __ATOMIC_RELEASE);
    }
}

struct lane_wipe {
    const struct journal *journal;
    const struct stretch *stretches; /* one for each lane */
};

static int cover_lanes(const struct pool_pass *pass, void *context)
{
    const struct lane_wipe *wipe = context;
    for (unsigned lane = 0; lane < wipe->journal->lane_count; lane++) {
        for (uint64_t at = wipe->stretches[lane].from; at < wipe->stretches[lane].to;) {
            uint64_t end =
                MIN(wipe->stretches[lane].to, round_up(at + 1, wipe->journal->lane_size));
            TRY(pool_scramble(pass, lane_offset(wipe->journal, lane, at), end - at));
            at = end;
        }
    }
    return 0;
}

static int wipe_stretches(struct journal *journal, const struct stretch *stretches)
{
    uint64_t bytes = 0;
    for (unsigned lane = 0; lane < journal->lane_count; lane++)
        bytes += stretches[lane].to - stretches[lane].from;
    if (bytes > 0)
        TRY(pool_wipe(journal->pool, cover_lanes, &(struct lane_wipe){journal, stretches}));
    __atomic_fetch_add(&journal->stats.wiped_bytes, bytes, __ATOMIC_RELAXED);
    return 0;
}

int wipe_retired(struct journal *journal, const struct cut *cut)
{
    TRY(wipe_stretches(journal, cut->secrets));
    __atomic_store_n(&journal->wiped_commits, cut->secret_commits, __ATOMIC_RELEASE);
    return 0;
}

/* A lane that has not yet wrapped ends in the zeros of a new pool, which are most of it. */
static uint64_t used_length(const struct journal *journal, unsigned lane)
{
    const uint8_t *start = journal->pool->data + lane_offset(journal, lane, 0).v;
    uint64_t length = journal->lane_size;
    for (; length > 0; length -= POOL_PAGE) {
        const uint8_t *page = start + length - POOL_PAGE;
        if (page[0] != 0 || memcmp(page, page + 1, POOL_PAGE - 1) != 0)
            break;
    }
    return length;
}

int wipe_after_crash(struct journal *journal)
{
    struct stretch stretches[POOL_LANES_MAX] = {0};
    if (!journal->mark.secrets)
        return 0;
    journal->stats.secrets_left = journal->pool->options.inspect;
    if (journal->pool->options.inspect)
        return 0;
    for (unsigned lane = 0; lane < journal->lane_count; lane++) {
        stretches[lane].to = used_length(journal, lane);
        journal->lanes[lane].blank_to = journal->lanes[lane].head;
    }
    TRY(wipe_stretches(journal, stretches));
    journal->mark.secrets = false;
    return mark_write(journal->pool, &journal->mark, POINT_OTHER);
}
