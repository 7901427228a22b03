/* Opening and closing the layer, and its counters. */
#include <stdlib.h>

#include "names_area.h"

#define AREA_SLOTS_MIN 32U
#define HALF_LIFE_MS 8000U

static struct names_options with_defaults(const struct names_options *given)
{
    struct names_options options = given ? *given : (struct names_options){0};
    if (options.area_slots == 0 || options.area_slots > NAMES_AREA_SLOTS)
        options.area_slots = NAMES_AREA_SLOTS;
    options.area_slots = MAX(options.area_slots, AREA_SLOTS_MIN);
    if (options.path_max == 0 || options.path_max > RELATIVE_PATH_MAX)
        options.path_max = RELATIVE_PATH_MAX;
    if (options.half_life_ms == 0)
        options.half_life_ms = HALF_LIFE_MS;
    return options;
}

int names_open(struct store *store, struct graph *graph, const struct names_options *options,
               struct names **out)
{
    struct names *names = aligned_alloc(_Alignof(struct names), sizeof(*names));
    if (!names)
        return -ENOMEM;
    *names = (struct names){
        .store = store,
        .graph = graph,
        .options = with_defaults(options),
        .seed = store->pool->super.seed,
        .chance = store->pool->super.seed,
    };
    int result = index_open(names);
    if (result < 0) {
        free(names);
        return result;
    }
    result = sans_start(names);
    if (result < 0) {
        names_close(names);
        return result;
    }
    *out = names;
    return 0;
}

void names_close(struct names *names)
{
    if (!names)
        return;
    sans_stop(names);
    index_close(names);
    free(names);
}

static void add_if_committed(void *counter, uint64_t amount, bool committed)
{
    if (committed)
        __atomic_add_fetch((uint64_t *)counter, amount, __ATOMIC_RELAXED);
}

int count_on_commit(struct tx *tx, uint64_t *counter, uint64_t amount)
{
    return tx_defer(tx, add_if_committed, counter, amount);
}

void names_counters(struct names *names, struct names_counters *out)
{
    uint32_t areas = 0;
    if (TX_READ(names->store->journal, tx, names_area_count(names, tx, &areas)) < 0)
        areas = 0;
    *out = (struct names_counters){
        .areas = areas,
        .positive_splits = PEEK(names->moves[MOVE_POSITIVE_SPLIT]),
        .negative_splits = PEEK(names->moves[MOVE_NEGATIVE_SPLIT]),
        .merges = PEEK(names->moves[MOVE_MERGE]),
        .inherits = PEEK(names->moves[MOVE_INHERIT]),
        .passes = PEEK(names->passes),
        .entries_moved = PEEK(names->entries_moved),
        .entries_rewritten = PEEK(names->entries_rewritten),
    };
}
