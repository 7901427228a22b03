/* Eviction: choosing what gives way, and taking it out of either cache. */
#include "cache_private.h"

#define BATCH 32U
/* Under pressure, spare pages may take this share of the budget while they wait to be written. */
#define SPARE_SHARE 16U
/* Large files keep this share, and at least room to be read ahead, whatever else wants it. */
#define LARGE_SHARE 16U
#define LARGE_BYTES_MIN (4 * MIB)

struct batch {
    unsigned pool_count, kernel_count;
    struct pool_victim pool[BATCH];
    struct kernel_victim kernel[BATCH];
};

/* ---- Choosing, under the mutex ---- */

static uint64_t tier_bytes(const struct cache *cache, enum tier tier)
{
    return cache->pool.bytes[tier] + kernel_ledger_bytes(&cache->kernel, tier);
}

uint64_t evict_total(const struct cache *cache)
{
    /* A limit that the kernel enforces has had the ledgers themselves taken off already. */
    uint64_t total =
        cache->kernel_enforces ? 0 : cache->pool.overhead + kernel_ledger_overhead(&cache->kernel);
    for (enum tier tier = 0; tier < TIERS; tier++)
        total += tier_bytes(cache, tier);
    return total;
}

/* TIERS if nothing has to go. */
static enum tier next_to_give_way(const struct cache *cache, uint64_t goal)
{
    uint64_t budget = cache->stats.budget;
    uint64_t spare = 0;
    for (enum tier tier = 0; tier < TIER_LARGE; tier++)
        spare += tier_bytes(cache, tier);
    if (evict_total(cache) <= goal && (!cache->pressed || spare <= budget / SPARE_SHARE))
        return TIERS;
    for (enum tier tier = 0; tier < TIERS; tier++) {
        uint64_t kept = tier == TIER_LARGE ? MAX(budget / LARGE_SHARE, LARGE_BYTES_MIN) : 0;
        if (tier_bytes(cache, tier) > kept)
            return tier;
    }
    return TIERS;
}

static void pick_from_kernel(struct cache *cache, enum tier tier, bool real, struct batch *batch)
{
    struct kernel_victim victim;
    kernel_ledger_pick(&cache->kernel, tier, &victim);
    if (!real)
        return;
    cache->stats.classes[victim.class].evicted_bytes += victim.bytes;
    struct kernel_victim *last =
        batch->kernel_count ? &batch->kernel[batch->kernel_count - 1] : NULL;
    if (last && last->inode.v == victim.inode.v && last->offset + last->length == victim.offset)
        last->length += victim.length;
    else
        batch->kernel[batch->kernel_count++] = victim;
}

static void pick_from_pool(struct cache *cache, enum tier tier, bool real, struct batch *batch)
{
    static const enum fs_class classes[TIERS] = {[TIER_LARGE] = FS_CLASS_LARGE,
                                                 [TIER_SMALL] = FS_CLASS_SMALL,
                                                 [TIER_METADATA] = FS_CLASS_METADATA};
    struct pool_victim *victim = &batch->pool[batch->pool_count];
    pool_ledger_pick(&cache->pool, tier, victim);
    batch->pool_count += real;
    if (real && tier >= TIER_LARGE)
        cache->stats.classes[classes[tier]].evicted_bytes +=
            page_set_count(&victim->pages) * POOL_PAGE;
}

static void fill_batch(struct cache *cache, uint64_t goal, struct batch *batch)
{
    batch->pool_count = batch->kernel_count = 0;
    while (!cache->stopping && batch->pool_count < BATCH && batch->kernel_count < BATCH) {
        enum tier tier = next_to_give_way(cache, goal);
        if (tier == TIERS)
            return;
        /*
         * Where the kernel enforces the limit, it is left to choose among small files and
         * metadata, since it sees their hits. They are only written off the ledger.
         */
        bool real = tier <= TIER_LARGE || !cache->kernel_enforces;
        if (cache->pool.bytes[tier] > kernel_ledger_bytes(&cache->kernel, tier))
            pick_from_pool(cache, tier, real, batch);
        else
            pick_from_kernel(cache, tier, real, batch);
    }
}

/* ---- Taking pages out of the pool's cache ---- */

/* Finds the next run of a set at or after `*page`, and moves `*page` past it. */
static bool next_run(const struct pool_victim *set, unsigned *page, struct extent *run)
{
    while (*page < PAGES_IN_CHUNK && !page_set_has(&set->pages, *page))
        ++*page;
    *run = (struct extent){.at = OFF(set->chunk * POOL_CHUNK + *page * POOL_PAGE)};
    for (; *page < PAGES_IN_CHUNK && page_set_has(&set->pages, *page); ++*page)
        run->pages++;
    return run->pages > 0;
}

/* Evicts, and leaves in `victim` the pages that stayed and in `others` the chunk's other ones. */
static bool try_evicting(struct cache *cache, struct pool_victim *victim, bool mapped,
                         struct pool_victim *others)
{
    struct extent run;
    uint8_t resident[PAGES_IN_CHUNK];
    struct page_set left = {0};
    for (unsigned page = 0; next_run(victim, &page, &run);)
        pool_evict(&cache->pager, run.at, run.pages * POOL_PAGE, mapped);
    pool_resident(cache->pager.pool, OFF(victim->chunk * POOL_CHUNK), PAGES_IN_CHUNK, resident);
    *others = (struct pool_victim){.chunk = victim->chunk};
    for (unsigned page = 0; page < PAGES_IN_CHUNK; page++)
        if (resident[page])
            page_set_add(page_set_has(&victim->pages, page) ? &left : &others->pages, page);
    victim->pages = left;
    return page_set_count(&left) == 0;
}

/* Leaves out of `victim` the pages that have been used again since they were chosen. */
static bool still_unwanted(struct cache *cache, struct pool_victim *victim)
{
    struct page_set sets[TIERS];
    pthread_mutex_lock(&cache->mutex);
    (void)pool_ledger_get(&cache->pool, victim->chunk, sets);
    pthread_mutex_unlock(&cache->mutex);
    for (enum tier tier = 0; tier < TIERS; tier++)
        for (unsigned word = 0; word < COUNT_OF(sets[0].words); word++)
            victim->pages.words[word] &= ~sets[tier].words[word];
    return page_set_count(&victim->pages) > 0;
}

static void evict_from_pool(struct cache *cache, struct pool_victim *victim)
{
    struct pool_victim others;
    struct extent run;
    if (try_evicting(cache, victim, false, &others) || try_evicting(cache, victim, true, &others) ||
        !still_unwanted(cache, victim))
        return;
    /* They share a large folio with pages that should stay. Those come back as single pages. */
    pool_evict(&cache->pager, OFF(victim->chunk * POOL_CHUNK), POOL_CHUNK, true);
    for (unsigned page = 0; next_run(&others, &page, &run);)
        pool_fetch(cache->pager.pool, run.at, run.pages * POOL_PAGE);
}

static void evict_batch(struct cache *cache, struct batch *batch)
{
    struct extent run;
    /* The disk gets all of the dirty pages at once, and writes them while the kernel's go. */
    for (unsigned i = 0; i < batch->pool_count; i++)
        for (unsigned page = 0; next_run(&batch->pool[i], &page, &run);)
            pool_write_behind(&cache->pager, run.at, run.pages * POOL_PAGE);
    for (unsigned i = 0; i < batch->kernel_count; i++)
        cache->options.drop(cache->options.context, batch->kernel[i].inode, batch->kernel[i].offset,
                            batch->kernel[i].length);
    for (unsigned i = 0; i < batch->pool_count; i++)
        evict_from_pool(cache, &batch->pool[i]);
}

void evict_down_to(struct cache *cache, uint64_t goal)
{
    struct batch batch;
    do {
        pthread_mutex_lock(&cache->mutex);
        fill_batch(cache, goal, &batch);
        pthread_mutex_unlock(&cache->mutex);
        evict_batch(cache, &batch);
    } while (batch.pool_count == BATCH || batch.kernel_count == BATCH);
}
