/* The journal's mark and its twin. */
#include "journal_private.h"

#include <string.h>

#define POSITION_MAX ((uint64_t)1 << 62)

static pool_off twin_at(unsigned twin)
{
    return OFF(POOL_MARK_AT + twin * POOL_TWIN_DISTANCE);
}

static bool is_sound(const struct journal *journal, const struct journal_mark *mark)
{
    if (mark->checksum != mark_checksum(journal->pool->super.seed, mark))
        return false;
    for (unsigned lane = 0; lane < POOL_LANES_MAX; lane++) {
        uint64_t tail = mark->tails[lane];
        uint64_t synced = mark->synced[lane];
        uint64_t room = lane < journal->lane_count ? journal->lane_size : 0;
        if ((tail | synced) % POOL_LINE != 0 || tail > POSITION_MAX || synced - tail > room)
            return false;
    }
    return true;
}

/* One bad twin is what a crash in mark_write leaves, and the next write mends it. */
int mark_read(struct journal *journal)
{
    bool found = false;
    for (unsigned twin = 0; twin < 2; twin++) {
        struct journal_mark mark;
        memcpy(&mark, journal->pool->data + twin_at(twin).v, sizeof mark);
        if (is_sound(journal, &mark) && (!found || mark.revision > journal->mark.revision)) {
            journal->mark = mark;
            found = true;
        }
    }
    return found ? 0 : -EUCLEAN;
}

int mark_write(struct pool *pool, struct journal_mark *mark, enum pool_point point)
{
    mark->revision++;
    mark->checksum = mark_checksum(pool->super.seed, mark);
    /* If a crash has torn one twin already, it goes first, so that the other stays whole. */
    const struct journal_mark *second = (const void *)(pool->data + twin_at(1).v);
    unsigned first = second->revision + 1 != mark->revision ||
                     second->checksum != mark_checksum(pool->super.seed, second);
    TRY(pool_write(pool, twin_at(first), mark, sizeof *mark));
    /* A crash here may tear this twin, and leaves the other whole. A disk tears no sector. */
    pool_fence(pool, point);
    TRY(pool_write(pool, twin_at(!first), mark, sizeof *mark));
    /* A crash here leaves the new mark, or on `file` perhaps the old. */
    return pool_barrier(pool, point);
}
