/*
 * Fetching edges into the processor's cache before they are needed. Several ways through the table
 * are taken a step at a time, so that their misses overlap. No key is held, so what is read may be
 * anything, and only steers further fetches.
 */
#include "edge_table.h"

struct way {
    struct position position;
    uint64_t directory;
    pool_off next; /* the slot to read, or 0 once the way has ended */
    unsigned home;
};

static void way_step(const struct pool *pool, struct way *way)
{
    uint64_t slot = word_guess(pool, way->next);
    way->next = OFF(0);
    if (slot == 0 || edge_slot_fault(pool, way->directory, slot))
        return;
    if (slot_depth(slot) == 0) {
        const uint8_t *likely = pool->meta + bucket_entry_at(slot_target(slot), way->home).v;
        __builtin_prefetch(pool->meta + slot_target(slot).v);
        __builtin_prefetch(likely);
        __builtin_prefetch(likely + POOL_LINE);
        return;
    }
    way->directory = slot;
    way->next = directory_slot_at(slot, directory_index(slot, &way->position));
    __builtin_prefetch(pool->meta + way->next.v);
}

void edges_prefetch(const struct graph *graph, const struct edge_name *names, size_t count)
{
    struct way ways[EDGES_PREFETCH_MAX];
    assert(count <= EDGES_PREFETCH_MAX);
    for (size_t i = 0; i < count; i++) {
        struct position position = name_position(graph, &names[i]);
        ways[i] = (struct way){position, 0, shard_root_at(graph, position_shard(&position)),
                               entry_hint(&position, names[i].form).home};
    }
    /* This ends because each directory is for a later byte than its parent. */
    for (bool goes_on = true; goes_on;) {
        goes_on = false;
        for (size_t i = 0; i < count; i++) {
            if (ways[i].next.v)
                way_step(graph->pool, &ways[i]);
            goes_on |= ways[i].next.v != 0;
        }
    }
}
