/* The three phases of a commit. */
#include "journal_private.h"

#include <stdlib.h>
#include <string.h>

/* At this multiple of its limit, commits stop to trim the private view themselves. */
#define PRIVATE_LOAD_MAX 2U
#define LINES_AHEAD 16U
#define LANE_FETCH (128 * KIB)

/* Where a record of this size would go, or UINT64_MAX if the lane is too full. */
static uint64_t place_in(const struct journal *journal, const struct lane *lane, uint64_t size)
{
    uint64_t position = __atomic_load_n(&lane->head, __ATOMIC_RELAXED);
    if ((position & (journal->lane_size - 1)) + size > journal->lane_size)
        position = round_up(position, journal->lane_size);
    uint64_t tail = __atomic_load_n(&lane->tail, __ATOMIC_ACQUIRE);
    return position + size - tail <= journal->lane_size ? position : UINT64_MAX;
}

/* Locks the thread's own lane or, rather than wait for a checkpoint, the next that has room. */
static int lock_lane(struct tx *tx, uint64_t size, unsigned *number, uint64_t *position)
{
    struct journal *journal = tx->journal;
    /* A record of a few bytes can copy a page, so the lanes alone do not bound the private view. */
    uint64_t load = tx->pool->meta != tx->pool->data ? checkpoint_private_load(journal) : 0;
    if (load >= PRIVATE_LOAD_MAX)
        TRY(journal_checkpoint(journal));
    else if (load > 0)
        journal_hurry(journal);
    for (;;) {
        for (unsigned step = 0; step < journal->lane_count; step++) {
            *number = (tx_lane(tx) + step) % journal->lane_count;
            struct lane *lane = &journal->lanes[*number];
            if (place_in(journal, lane, size) == UINT64_MAX)
                continue;
            pthread_mutex_lock(&lane->mutex);
            *position = place_in(journal, lane, size);
            if (*position == UINT64_MAX) {
                pthread_mutex_unlock(&lane->mutex);
                continue;
            }
            /* A checkpoint on `file` costs four syncs, so there it waits for half of all lanes. */
            uint64_t live = *position - __atomic_load_n(&lane->tail, __ATOMIC_RELAXED);
            if (tx->pool->medium == POOL_FILE ? step >= journal->lane_count / 2
                                              : live > journal->lane_size / 2)
                journal_hurry(journal);
            return 0;
        }
        TRY(journal_checkpoint(journal));
    }
}

static void write_record(struct tx *tx, unsigned number, uint64_t position, size_t size)
{
    struct journal *journal = tx->journal;
    struct lane *lane = &journal->lanes[number];
    struct record_head *head = (struct record_head *)lane->staging;
    uint64_t padded = round_up(size, POOL_LINE);
    memset((char *)head + size, 0, padded - size);
    *head = (struct record_head){
        .position = position,
        .sequence = __atomic_add_fetch(&journal->sequence, 1, __ATOMIC_RELAXED),
        .size = (uint32_t)size,
        .lane = number,
    };
    head->checksum = record_checksum(journal->seed, head, size);

    /* A crash here leaves no record, and new data in space that is still free. */
    if (tx->filled)
        pool_fence(tx->pool, POINT_NEW_DATA);
    pool_off at = lane_offset(journal, number, position);
    if (tx->pool->medium == POOL_FILE) {
        /* A store to a page that has left memory reads it first, so the lane is read ahead. */
        if (round_up(position, LANE_FETCH) < position + padded)
            pool_fetch(tx->pool,
                       lane_offset(journal, number, round_up(position, LANE_FETCH) + LANE_FETCH),
                       LANE_FETCH);
        memcpy(tx->pool->data + at.v, head, padded);
        pool_flush(tx->pool, at, padded);
    } else {
        (void)pool_write(tx->pool, at, head, padded); /* a copy into a mapping, which cannot fail */
    }
    /* A crash here leaves the record whole, torn or absent, and nothing changed in place. */
    pool_fence(tx->pool, POINT_RECORD);

    __atomic_store_n(&lane->head, position + padded, __ATOMIC_RELAXED);
    __atomic_store_n(&lane->commits, lane->commits + 1, __ATOMIC_RELAXED);
    __atomic_store_n(&lane->record_bytes, lane->record_bytes + padded, __ATOMIC_RELAXED);
}

/* Nothing is flushed here: the record covers these stores until a checkpoint flushes them. */
static void apply(struct tx *tx)
{
    const struct journal_space *space = &tx->journal->space;
    keys_advance(tx);
    if (tx->secret)
        wipe_at_commit(tx);
    const struct tx_line *lines = tx->lines.items;
    uint8_t *meta = tx->pool->meta;
    for (size_t i = 0, count = tx->lines.count; i < count; i++) {
        /* The first lines of a large transaction have left the cache again. */
        if (i + LINES_AHEAD < count)
            __builtin_prefetch(meta + entry_offset(lines[i + LINES_AHEAD].tag).v, 1);
        store_words(meta + entry_offset(lines[i].tag).v, lines[i].tag & ENTRY_MASK, lines[i].words);
    }
    for (size_t i = 0; tx->pool->meta != tx->pool->data && i < tx->lines.count; i++)
        checkpoint_count_private(tx->journal, entry_offset(lines[i].tag));
    const struct tx_data *data = tx->data.items;
    for (size_t i = 0; i < tx->data.count; i++) {
        if (data[i].from)
            memcpy(tx->pool->data + data[i].at.v, data[i].from, data[i].size);
        else if (!data[i].wipes)
            memset(tx->pool->data + data[i].at.v, 0, data[i].size);
    }
    const struct tx_deferred *calls = tx->deferred.items;
    for (size_t i = 0; i < tx->deferred.count; i++)
        calls[i].run(calls[i].context, calls[i].value, true);
    keys_advance(tx);

    const struct tx_note *notes = tx->notes.items;
    for (size_t i = 0; i < tx->notes.count; i++)
        space->ended(space->context, &notes[i], true);
    tx->data.count = tx->deferred.count = tx->notes.count = 0;
}

/* `references`, if there are any, stand for entries that were too many for a record. */
static int commit_record(struct tx *tx, size_t size, const struct vec *references)
{
    unsigned number = 0;
    uint64_t position = 0;
    if (tx->secret)
        TRY(wipe_admit_secrets(tx->journal));
    TRY(lock_lane(tx, round_up(size, POOL_LINE), &number, &position));
    struct lane *lane = &tx->journal->lanes[number];
    uint64_t *entries = lane->staging + sizeof(struct record_head) / sizeof(uint64_t);
    if (references->count > 0)
        memcpy(entries, references->items, references->count * sizeof(uint64_t));
    else
        record_encode(tx, entries);
    write_record(tx, number, position, size);
    if (tx->secret)
        wipe_note_record(tx, lane, position);
    if (references->count > 0)
        __atomic_store_n(&lane->record_bytes, lane->record_bytes + record_size(tx),
                         __ATOMIC_RELAXED);
    bool lost = pool_faulted_since(tx->pool, tx->faults);
    if (!lost)
        apply(tx);
    pthread_mutex_unlock(&lane->mutex);
    if (!lost && !pool_faulted_since(tx->pool, tx->faults))
        return 0;
    pool_clear_faults(tx->pool);
    return -EIO;
}

static int commit_spilled(struct tx *tx)
{
    struct vec references = {0};
    int result = record_spill(tx, &references);
    size_t size = sizeof(struct record_head) + references.count * sizeof(uint64_t);
    if (result == 0)
        result = size <= RECORD_MAX ? commit_record(tx, size, &references) : -ENOSPC;
    vec_free(&references);
    return result;
}

/* With no record and no checkpoint to follow, the notes go straight to the map. */
static int commit_privately(struct tx *tx)
{
    const struct journal_space *space = &tx->journal->space;
    const struct tx_line *lines = tx->lines.items;
    const struct tx_data *data = tx->data.items;
    const struct tx_note *notes = tx->notes.items;
    size_t note_count = tx->notes.count;
    for (size_t i = 0; i < tx->lines.count; i++)
        TRY(pool_prepare_store(tx->pool, entry_offset(lines[i].tag), POOL_LINE));
    for (size_t i = 0; i < tx->data.count; i++)
        TRY(pool_prepare_store(tx->pool, data[i].at, data[i].size));
    apply(tx);
    for (size_t i = 0; i < note_count; i++)
        TRY(space->replay(space->context, &notes[i]));
    TRY(space->settle(space->context));
    space->retired(space->context);
    return 0;
}

void journal_allow_private_commits(struct journal *journal, bool allow)
{
    journal->private_commits = allow;
}

bool tx_may_write(const struct tx *tx)
{
    return !pool_failure(tx->pool) && (!tx->pool->options.inspect || tx->journal->private_commits);
}

int tx_commit(struct tx *tx)
{
    struct journal *journal = tx->journal;
    size_t size = record_size(tx);
    if (size == sizeof(struct record_head)) {
        if (tx->deferred.count > 0)
            apply(tx);
        if (!tx->filled)
            return 0;
        /* A crash here leaves some of the bytes written, which nothing relies on yet. */
        pool_fence(tx->pool, POINT_NEW_DATA);
        __atomic_store_n(&journal->unsynced, true, __ATOMIC_SEQ_CST);
    } else if (!tx_may_write(tx)) {
        return -EROFS;
    } else if (tx->pool->options.inspect) {
        return commit_privately(tx);
    } else {
        TRY(size <= RECORD_MAX ? commit_record(tx, size, &(struct vec){0}) : commit_spilled(tx));
    }
    timer_arm(journal);
    return 0;
}
