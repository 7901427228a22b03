/*
 * Forecasts: where each directory's home was when it was last looked in. In a large tree the
 * directory's s-node, its home and the name's buckets are a cache miss each, and each leads to the
 * next. A forecast lets all three be fetched at once. A wrong one costs only those fetches.
 */
#include "graph.h"
#include "names_tree.h"

static struct forecast *forecast_of(const struct names *names, snode_id directory)
{
    return &names->forecasts[hash_mix(directory.v) % FORECASTS];
}

static uint64_t forecast_tag(snode_id directory)
{
    return hash_mix(directory.v) & ~WORD_VALUE_MAX;
}

void forecast_learn(const struct spot *home)
{
    snode_id directory = spot_inode(home);
    struct forecast *forecast = forecast_of(home->area.names, directory);
    uint64_t place = forecast_tag(directory) | spot_place(home);
    if (home->record.shard_bits > 0 ||
        (PEEK(forecast->place) == place && PEEK(forecast->key) == home->record.key))
        return;
    POKE(forecast->place, place);
    POKE(forecast->key, home->record.key);
}

void names_expect(struct names *names, struct tx *tx, snode_id directory, struct name name)
{
    const struct forecast *forecast = forecast_of(names, directory);
    uint64_t place = PEEK(forecast->place) ^ forecast_tag(directory);
    snode_prefetch(names->graph, directory);
    if (place == 0 || place > WORD_VALUE_MAX)
        return;
    const struct area area = {names, tx, {(uint32_t)(place >> SLOT_BITS)}};
    unsigned slot = place % NAMES_AREA_SLOTS;
    uint64_t inside = slot % SLOTS_PER_PAGE * SLOT_SIZE;
    area_prefetch_in(&area, PAGE_SLOTS + slot / SLOTS_PER_PAGE, inside);
    area_prefetch_in(&area, PAGE_SLOTS + slot / SLOTS_PER_PAGE, inside + POOL_LINE);
    hash_prefetch(&area, child_key(PEEK(forecast->key), name_hash(names, name)));
}
