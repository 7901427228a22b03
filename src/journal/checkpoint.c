/* Group commit and checkpoints: making records durable, applying them and retiring them. */
#include "journal_private.h"

#include <stdlib.h>
#include <string.h>

/* On `file`, the private view is trimmed once it holds about this many pages of its own. */
#define PRIVATE_PAGES_MAX 8192U
#define PRIVATE_PAGES_MIN 512U
#define RECENT_LINES 256U

void checkpoint_count_private(struct journal *journal, pool_off at)
{
    uint64_t bit = hash_mix(at.v / POOL_PAGE) % PRIVATE_FILTER_BITS;
    uint64_t *word = &journal->private_filter[bit / 64];
    uint64_t mask = (uint64_t)1 << (bit % 64);
    if (!(__atomic_load_n(word, __ATOMIC_RELAXED) & mask)) {
        __atomic_fetch_or(word, mask, __ATOMIC_RELAXED);
        __atomic_fetch_add(&journal->private_pages, 1, __ATOMIC_RELAXED);
    }
}

uint64_t checkpoint_private_load(const struct journal *journal)
{
    uint64_t limit = __atomic_load_n(&journal->private_limit, __ATOMIC_RELAXED);
    return __atomic_load_n(&journal->private_pages, __ATOMIC_RELAXED) /
           (limit ? limit : PRIVATE_PAGES_MAX);
}

uint64_t journal_private_bytes(const struct journal *journal)
{
    return __atomic_load_n(&journal->private_pages, __ATOMIC_RELAXED) * POOL_PAGE;
}

void journal_limit_private(struct journal *journal, uint64_t bytes)
{
    uint64_t pages = MIN(MAX(bytes / POOL_PAGE, PRIVATE_PAGES_MIN), PRIVATE_PAGES_MAX);
    __atomic_store_n(&journal->private_limit, pages, __ATOMIC_RELAXED);
}

static int replay_note(struct journal *journal, const struct entry *entry)
{
    struct tx_note note;
    memcpy(&note, entry->bytes, sizeof note);
    return journal->space.replay(journal->space.context, &note);
}

/*
 * On `dax` the commits have stored in place already, and only the flush is left. One flush serves
 * every record up to the cut, so lines that many of them share are flushed once.
 */
static int flush_entry(struct journal *journal, const struct entry *entry, void *context)
{
    if (entry->type == ENTRY_NOTE)
        return replay_note(journal, entry);
    if (entry->type == ENTRY_LINE) {
        uint64_t *recent = (uint64_t *)context + hash_mix(entry->at.v) % RECENT_LINES;
        if (*recent == entry->at.v)
            return 0;
        *recent = entry->at.v;
    }
    pool_flush(journal->pool, entry->at, entry->size);
    return 0;
}

static int replay_entry(struct journal *journal, const struct entry *entry, void *context)
{
    struct pool *pool = journal->pool;
    if (entry->type == ENTRY_NOTE)
        return replay_note(journal, entry);
    if (entry->type == ENTRY_WIPE) {
        *(bool *)context = true;
        return 0;
    }
    if (entry->type != ENTRY_LINE) {
        /* Not pool_write, whose stores may pass or trail those of other records. */
        TRY(pool_prepare_store(pool, entry->at, entry->size));
        if (entry->bytes)
            memmove(pool->data + entry->at.v, entry->bytes, entry->size);
        else
            memset(pool->data + entry->at.v, 0, entry->size);
    } else {
        TRY(pool_prepare_store(pool, entry->at, POOL_LINE));
        store_words(pool->data + entry->at.v, entry->mask, entry->words);
    }
    pool_flush(pool, entry->at, entry->size);
    return 0;
}

static bool is_at(const uint64_t positions[static POOL_LANES_MAX], const struct cut *cut)
{
    return memcmp(positions, cut->heads, sizeof cut->heads) == 0;
}

/* Phases 1 and 2 for a whole group, on `file`. */
static int sync_group(struct journal *journal, const struct cut *cut)
{
    bool has_records = !is_at(journal->mark.synced, cut);
    bool has_data = __atomic_exchange_n(&journal->unsynced, false, __ATOMIC_SEQ_CST);
    if (pool_failure(journal->pool))
        return -EIO;
    if (!has_records && !has_data)
        return 0;
    /* A crash here leaves any part of the group's data and records, and a mark that omits them. */
    TRY(pool_barrier(journal->pool, POINT_NEW_DATA));
    if (!has_records)
        return 0;
    memcpy(journal->mark.synced, cut->heads, sizeof cut->heads);
    return mark_write(journal->pool, &journal->mark, POINT_RECORD);
}

/* Makes the changes of all records up to the cut durable in place. */
int checkpoint_apply(struct journal *journal, const struct cut *cut, bool recovering)
{
    struct pool *pool = journal->pool;
    if (pool->medium == POOL_FILE && !pool->options.inspect)
        TRY(sync_group(journal, cut));
    if (is_at(journal->mark.tails, cut))
        return 0;
    uint64_t recent[RECENT_LINES] = {0};
    bool skip_damage = recovering && journal->options.salvage;
    bool has_wipes = false;
    if (recovering || pool->medium == POOL_FILE)
        TRY(lanes_walk(journal, cut, skip_damage, replay_entry, &has_wipes));
    else
        TRY(lanes_walk(journal, cut, false, flush_entry, recent));
    if (has_wipes)
        TRY(wipe_replayed(journal, cut, skip_damage));
    TRY(journal->space.settle(journal->space.context));
    /* A crash here leaves any part of the changes in place, and all of their records. */
    return pool_barrier(pool, POINT_APPLIED);
}

static int collect_page(struct journal *journal, const struct entry *entry, void *context)
{
    if (entry->type != ENTRY_LINE)
        return 0;
    uint64_t *page = vec_append(context, sizeof *page, 1);
    if (!page)
        return -ENOMEM;
    *page = round_down(entry->at.v, journal->pool->alignment);
    return 0;
}

static int compare_pages(const void *left, const void *right)
{
    uint64_t a = *(const uint64_t *)left;
    uint64_t b = *(const uint64_t *)right;
    return (a > b) - (a < b);
}

/* Drops every private page that no live record has changed. The lanes are locked. */
static void trim_private_view(struct journal *journal)
{
    struct pool *pool = journal->pool;
    struct vec kept = {0};
    struct cut cut;
    lanes_cut(journal, &cut);
    if (lanes_walk(journal, &cut, false, collect_page, &kept) == 0) {
        uint64_t *pages = kept.items;
        uint64_t from = 0;
        if (kept.count > 0)
            qsort(pages, kept.count, sizeof *pages, compare_pages);
        for (size_t i = 0; i < kept.count; i++) {
            if (pages[i] > from)
                pool_forget_private(pool, OFF(from), pages[i] - from);
            from = pages[i] + pool->alignment;
        }
        pool_forget_private(pool, OFF(from), pool_size(pool) - from);
        for (size_t i = 0; i < COUNT_OF(journal->private_filter); i++)
            __atomic_store_n(&journal->private_filter[i], 0, __ATOMIC_RELAXED);
        __atomic_store_n(&journal->private_pages, 0, __ATOMIC_RELAXED);
        for (size_t i = 0; i < kept.count; i++)
            checkpoint_count_private(journal, OFF(pages[i]));
    }
    vec_free(&kept);
}

static int retire(struct journal *journal, const struct cut *cut)
{
    if (is_at(journal->mark.tails, cut))
        return 0;
    memcpy(journal->mark.tails, cut->heads, sizeof cut->heads);
    memcpy(journal->mark.synced, cut->heads, sizeof cut->heads);
    journal->mark.retired = cut->sequence;
    TRY(mark_write(journal->pool, &journal->mark, POINT_RETIRED));
    TRY(wipe_retired(journal, cut));
    for (unsigned lane = 0; lane < journal->lane_count; lane++) {
        __atomic_store_n(&journal->lanes[lane].tail, cut->heads[lane], __ATOMIC_RELEASE);
        __atomic_store_n(&journal->lanes[lane].retired_commits, cut->commits[lane],
                         __ATOMIC_RELAXED);
    }
    __atomic_store_n(&journal->stats.retired_sequence, cut->sequence, __ATOMIC_RELAXED);
    __atomic_fetch_add(&journal->stats.checkpoints, 1, __ATOMIC_RELAXED);
    journal->space.retired(journal->space.context);
    return 0;
}

/* The caller holds the checkpoint mutex. */
static int checkpoint_to(struct journal *journal, const struct cut *cut)
{
    struct pool *pool = journal->pool;
    if (pool->options.inspect)
        return 0;
    int result = pool_failure(pool) ? -EIO : checkpoint_apply(journal, cut, false);
    if (result == 0)
        result = retire(journal, cut);
    if (result == 0)
        return 0;
    pool_clear_faults(pool);
    return pool_fail(pool, "a checkpoint failed: %s",
                     result == -EUCLEAN ? "the journal is damaged" : strerror(-result));
}

static void take_cut(struct journal *journal, struct cut *cut)
{
    lanes_lock(journal);
    lanes_cut(journal, cut);
    lanes_unlock(journal);
}

int journal_checkpoint(struct journal *journal)
{
    struct cut cut;
    pthread_mutex_lock(&journal->checkpoint_mutex);
    lanes_lock(journal);
    lanes_cut(journal, &cut);
    wipe_take_secrets(journal, &cut);
    lanes_unlock(journal);
    int result = checkpoint_to(journal, &cut);
    if (result == 0 && journal->pool->meta != journal->pool->data &&
        checkpoint_private_load(journal) > 0) {
        lanes_lock(journal);
        trim_private_view(journal);
        lanes_unlock(journal);
    }
    pthread_mutex_unlock(&journal->checkpoint_mutex);
    return result;
}

static int checkpoint_and_release(struct journal *journal)
{
    TRY(journal_checkpoint(journal));
    journal->space.release(journal->space.context);
    return 0;
}

/* Wiped pages are freed by a transaction of their own, which takes a second checkpoint. */
int checkpoint_reclaim(struct journal *journal, bool all)
{
    TRY(checkpoint_and_release(journal));
    int wiped = journal->space.wipe(journal->space.context, all);
    return wiped > 0 ? checkpoint_and_release(journal) : wiped;
}

int journal_reclaim(struct journal *journal)
{
    return checkpoint_reclaim(journal, true);
}

int journal_sync(struct journal *journal)
{
    if (journal->pool->medium != POOL_FILE || journal->pool->options.inspect)
        return 0;
    /* Callers that queue here find their commits in the group of the one before. */
    struct cut cut;
    uint64_t wanted = __atomic_load_n(&journal->sequence, __ATOMIC_SEQ_CST);
    pthread_mutex_lock(&journal->checkpoint_mutex);
    int result = pool_failure(journal->pool) ? -EIO : 0;
    if (result == 0 && (wanted > journal->synced_sequence ||
                        __atomic_load_n(&journal->unsynced, __ATOMIC_SEQ_CST))) {
        take_cut(journal, &cut);
        result = sync_group(journal, &cut);
        journal->synced_sequence = cut.sequence;
    }
    pthread_mutex_unlock(&journal->checkpoint_mutex);
    return result;
}

int journal_freeze(struct journal *journal)
{
    struct cut cut;
    pthread_mutex_lock(&journal->checkpoint_mutex);
    lanes_lock(journal);
    lanes_cut(journal, &cut);
    wipe_take_secrets(journal, &cut);
    int result = checkpoint_to(journal, &cut);
    if (result < 0)
        journal_thaw(journal);
    return result;
}

void journal_thaw(struct journal *journal)
{
    lanes_unlock(journal);
    pthread_mutex_unlock(&journal->checkpoint_mutex);
}
