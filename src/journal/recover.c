/* Recovery: finding the records that count, replaying them, and starting a new epoch. */
#include "journal_private.h"

#include <string.h>

static int count_entry(struct journal *journal, const struct entry *entry, void *context)
{
    struct journal_record_info *info = context;
    (void)journal;
    if (entry->type == ENTRY_NOTE)
        info->notes++;
    else
        info->stores++;
    return 0;
}

/* Finds the end of a lane's records. False if any that counted has been lost. */
static bool scan_lane(struct journal *journal, unsigned lane, struct cut *cut)
{
    const struct journal_mark *mark = &journal->mark;
    /* What the kernel held in its cache is still there unless the machine has restarted. */
    bool only_synced =
        mark->grouped && memcmp(mark->boot_id, journal->pool->boot_id, sizeof mark->boot_id) != 0;
    struct lane_cursor cursor = {
        .lane = lane,
        .position = mark->tails[lane],
        .end = only_synced ? mark->synced[lane] : mark->tails[lane] + journal->lane_size,
        .skip_damage = true,
    };
    bool whole = true;
    if (journal->pool->medium == POOL_FILE)
        pool_fetch(journal->pool, lane_offset(journal, lane, 0), journal->lane_size);
    for (lane_next(journal, &cursor); cursor.record; lane_next(journal, &cursor)) {
        struct journal_record_info info = {
            .lane = lane, .sequence = cursor.record->sequence, .bytes = cursor.record->size};
        whole &= record_walk(journal, cursor.record, count_entry, &info) == 0;
        if (journal->options.recovered)
            journal->options.recovered(journal->options.recovered_context, &info);
        journal->stats.recovered_records++;
        cut->sequence = MAX(cut->sequence, info.sequence);
    }
    cut->heads[lane] = MAX(cursor.position, mark->synced[lane]);
    /* A crash can tear only a lane's last record, and never one that was synced. */
    return whole && !cursor.skipped && cursor.position >= mark->synced[lane];
}

static int find_records(struct journal *journal, struct cut *cut)
{
    struct journal_mark *mark = &journal->mark;
    bool whole = mark_read(journal) == 0;
    if (!whole) {
        /* An epoch that no record in the lanes can have. */
        *mark = (struct journal_mark){.secrets = true};
        TRY(random_bytes(&mark->epoch, sizeof mark->epoch));
    }
    journal->seed = record_seed(journal->pool->super.seed, mark->epoch);
    journal->stats.was_clean = mark->clean;
    *cut = (struct cut){.sequence = mark->retired};
    memcpy(cut->heads, mark->tails, sizeof cut->heads);
    for (unsigned lane = 0; lane < journal->lane_count && !mark->clean; lane++)
        whole &= scan_lane(journal, lane, cut);
    journal->stats.salvaged = !whole;
    return whole || journal->options.salvage ? 0 : -EUCLEAN;
}

static int start_epoch(struct journal *journal, const struct cut *cut)
{
    struct pool *pool = journal->pool;
    struct journal_mark *mark = &journal->mark;
    memcpy(mark->tails, cut->heads, sizeof cut->heads);
    memcpy(mark->synced, cut->heads, sizeof cut->heads);
    for (unsigned lane = 0; lane < journal->lane_count; lane++)
        journal->lanes[lane].head = journal->lanes[lane].tail = cut->heads[lane];
    mark->retired = cut->sequence;
    journal->sequence = journal->synced_sequence = journal->stats.retired_sequence = cut->sequence;
    if (pool->options.inspect)
        return 0;
    mark->epoch++;
    mark->clean = false;
    mark->grouped = pool->medium == POOL_FILE;
    memcpy(mark->boot_id, pool->boot_id, sizeof mark->boot_id);
    journal->seed = record_seed(pool->super.seed, mark->epoch);
    return mark_write(pool, mark, POINT_RETIRED);
}

/* A killed owner may have left a record that it had written but not yet made durable. */
static void persist_records(struct journal *journal, const struct cut *cut)
{
    if (journal->stats.recovered_records == 0)
        return;
    for (unsigned lane = 0; lane < journal->lane_count; lane++)
        for (uint64_t at = journal->mark.tails[lane]; at < cut->heads[lane];) {
            uint64_t end = MIN(cut->heads[lane], round_up(at + 1, journal->lane_size));
            pool_flush(journal->pool, lane_offset(journal, lane, at), end - at);
            at = end;
        }
    /* A crash here leaves such a record whole, torn or absent. */
    pool_fence(journal->pool, POINT_RECORD);
}

int journal_recover(struct journal *journal, struct error *error)
{
    struct cut cut;
    int result = find_records(journal, &cut);
    if (result == 0) {
        persist_records(journal, &cut);
        result = checkpoint_apply(journal, &cut, true);
    }
    if (result == 0)
        result = start_epoch(journal, &cut);
    if (result == 0)
        result = wipe_after_crash(journal);
    if (result == -EUCLEAN)
        return error_set(error, result, "the journal of pool '%s' is damaged; run fsck.adaptfs -y",
                         pool_name(journal->pool));
    if (result < 0)
        return error_set(error, result, "cannot recover pool '%s': %s", pool_name(journal->pool),
                         strerror(-result));
    return 0;
}
