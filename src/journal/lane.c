/* Reading the lanes: one by one, and merged into the order of commits. */
#include "journal_private.h"

static const struct record_head *record_at(const struct journal *journal,
                                           const struct lane_cursor *cursor, uint64_t position)
{
    if (position >= cursor->end)
        return NULL;
    const struct record_head *head =
        (const void *)(journal->pool->data + lane_offset(journal, cursor->lane, position).v);
    if (head->position != position || head->lane != cursor->lane)
        return NULL;
    uint64_t size = head->size;
    bool fits = size >= sizeof *head && size % 8 == 0 && size <= cursor->end - position &&
                (position & (journal->lane_size - 1)) + size <= journal->lane_size;
    return fits && head->checksum == record_checksum(journal->seed, head, size) ? head : NULL;
}

void lane_next(const struct journal *journal, struct lane_cursor *cursor)
{
    const struct record_head *record = record_at(journal, cursor, cursor->position);
    if (!record) {
        /* A record starts the lane again only if it did not fit before the end. */
        uint64_t start = round_up(cursor->position, journal->lane_size);
        record = record_at(journal, cursor, start);
        if (record && record->size <= start - cursor->position)
            record = NULL;
    }
    for (uint64_t at = cursor->position; !record && cursor->skip_damage && at < cursor->end;) {
        at += POOL_LINE;
        record = record_at(journal, cursor, at);
        cursor->skipped |= record != NULL;
    }
    cursor->record = record;
    if (record)
        cursor->position = record->position + round_up(record->size, POOL_LINE);
}

/* Visits the entries of every record from the tails up to the cut, oldest first. */
int lanes_walk(struct journal *journal, const struct cut *cut, bool skip_damage, entry_fn *visit,
               void *context)
{
    struct lane_cursor cursors[POOL_LANES_MAX];
    unsigned count = 0;
    for (unsigned lane = 0; lane < journal->lane_count; lane++) {
        if (journal->mark.tails[lane] == cut->heads[lane])
            continue;
        cursors[count] = (struct lane_cursor){.lane = lane,
                                              .position = journal->mark.tails[lane],
                                              .end = cut->heads[lane],
                                              .skip_damage = skip_damage};
        lane_next(journal, &cursors[count++]);
    }
    for (;;) {
        struct lane_cursor *oldest = NULL;
        for (struct lane_cursor *cursor = cursors; cursor < cursors + count; cursor++) {
            if (!cursor->record && cursor->position != cursor->end && !skip_damage)
                return -EUCLEAN;
            if (cursor->record && (!oldest || cursor->record->sequence < oldest->record->sequence))
                oldest = cursor;
        }
        if (!oldest)
            return 0;
        int result = record_walk(journal, oldest->record, visit, context);
        if (result == -EUCLEAN && skip_damage)
            journal->stats.salvaged = true;
        else if (result < 0)
            return result;
        lane_next(journal, oldest);
    }
}

void lanes_lock(struct journal *journal)
{
    for (unsigned lane = 0; lane < journal->lane_count; lane++)
        pthread_mutex_lock(&journal->lanes[lane].mutex);
}

void lanes_unlock(struct journal *journal)
{
    for (unsigned lane = 0; lane < journal->lane_count; lane++)
        pthread_mutex_unlock(&journal->lanes[lane].mutex);
}

/* With all lanes locked, every record that has a number is whole and applied. */
void lanes_cut(const struct journal *journal, struct cut *cut)
{
    *cut = (struct cut){.sequence = __atomic_load_n(&journal->sequence, __ATOMIC_RELAXED)};
    for (unsigned lane = 0; lane < journal->lane_count; lane++) {
        cut->heads[lane] = journal->lanes[lane].head;
        cut->commits[lane] = journal->lanes[lane].commits;
    }
}
