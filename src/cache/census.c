/*
 * The census: traces every resident page of the pool to its owner. It finds what no read or write
 * has announced: metadata, read-ahead, deleted files, and the pages of other processes.
 */
#include "cache_private.h"

/* So many chunks can be passed over with one question. */
#define GROUP_CHUNKS 64U

struct count {
    struct cache *cache;
    uint64_t bytes[FS_CLASSES];
    uint64_t unused;
    uint32_t idle_lanes; /* a bit for each lane without live records */
    bool journal_is_live;
    struct ranked_file last_owner;
};

static enum fs_class class_of_owner(struct count *count, snode_id owner)
{
    if (count->last_owner.inode.v != owner.v &&
        !cache_rank(count->cache, owner, &count->last_owner))
        count->last_owner = (struct ranked_file){.inode = owner, .class = FS_CLASS_AUTO};
    return count->last_owner.class;
}

/* A page that is newer than the map is what its write said, and metadata if nothing was said. */
static enum fs_class class_of_recent(enum tier known)
{
    static const enum fs_class classes[TIERS + 1] = {
        [TIER_UNUSED] = FS_CLASS_AUTO,      [TIER_LARGE_COPY] = FS_CLASS_LARGE,
        [TIER_SMALL_COPY] = FS_CLASS_SMALL, [TIER_LARGE] = FS_CLASS_LARGE,
        [TIER_SMALL] = FS_CLASS_SMALL,      [TIER_METADATA] = FS_CLASS_METADATA,
        [TIERS] = FS_CLASS_METADATA};
    return classes[known];
}

static bool is_in_idle_lane(const struct count *count, uint64_t at)
{
    const struct pool_super *super = &count->cache->fs->store.pool->super;
    return at >= POOL_LANES_AT && at < pool_lanes_end(super) &&
           (count->idle_lanes >> ((at - POOL_LANES_AT) / super->lane_size) & 1);
}

/* Counts a page, and gives its tier. `known` is TIERS for one that the ledger lacks. */
static enum tier judge(struct count *count, uint64_t at, const struct page_use *use,
                       enum tier known)
{
    enum fs_class class = FS_CLASS_METADATA;
    /* With no live record the map is whole, and such a page is only on its way in or out. */
    bool recent = use->recent && count->journal_is_live;
    if (recent)
        class = class_of_recent(known);
    else if (use->kind == SPACE_DATA)
        class = class_of_owner(count, use->owner);
    else if (use->kind == SPACE_FREE || is_in_idle_lane(count, at))
        class = FS_CLASS_AUTO;
    if (class == FS_CLASS_AUTO) {
        count->unused += POOL_PAGE;
        return TIER_UNUSED;
    }
    count->bytes[class] += POOL_PAGE;
    bool is_copy = (known == TIER_LARGE_COPY || known == TIER_SMALL_COPY) &&
                   (recent || use->kind == SPACE_DATA);
    return is_copy ? known : cache_tier(count->cache, class);
}

static void count_chunk(struct count *count, uint32_t chunk, bool may_be_resident)
{
    struct cache *cache = count->cache;
    const struct store *store = &cache->fs->store;
    struct page_set known[TIERS], found[TIERS] = {0};
    uint8_t resident[PAGES_IN_CHUNK];
    struct page_use uses[PAGES_IN_CHUNK];
    bool any = false;

    pthread_mutex_lock(&cache->mutex);
    bool was_held = pool_ledger_get(&cache->pool, chunk, known);
    pthread_mutex_unlock(&cache->mutex);
    if (may_be_resident || was_held) {
        pool_resident(store->pool, OFF(chunk * POOL_CHUNK), PAGES_IN_CHUNK, resident);
        any = __builtin_memchr(resident, 1, sizeof(resident)) != NULL;
    }
    if (any)
        alloc_survey(store->alloc, chunk, resident, uses);
    for (unsigned page = 0; any && page < PAGES_IN_CHUNK; page++) {
        enum tier tier = 0;
        if (!resident[page])
            continue;
        while (tier < TIERS && !page_set_has(&known[tier], page))
            tier++;
        tier = judge(count, chunk * POOL_CHUNK + page * POOL_PAGE, &uses[page], tier);
        page_set_add(&found[tier], page);
    }
    if (!any && !was_held)
        return;

    /* What reads and writes have announced meanwhile is newer than what was found. */
    struct page_set now[TIERS];
    pthread_mutex_lock(&cache->mutex);
    (void)pool_ledger_get(&cache->pool, chunk, now);
    for (unsigned word = 0; word < COUNT_OF(now[0].words); word++) {
        uint64_t changed = 0;
        for (enum tier tier = 0; tier < TIERS; tier++)
            changed |= now[tier].words[word] ^ known[tier].words[word];
        for (enum tier tier = 0; tier < TIERS; tier++)
            found[tier].words[word] =
                (found[tier].words[word] & ~changed) | (now[tier].words[word] & changed);
    }
    pool_ledger_set(&cache->pool, chunk, found);
    pthread_mutex_unlock(&cache->mutex);
}

void cache_count_pages(struct cache *cache)
{
    const struct store *store = &cache->fs->store;
    struct count count = {.cache = cache};
    uint32_t chunks = (uint32_t)(pool_size(store->pool) / POOL_CHUNK);

    for (unsigned lane = 0; lane < store->pool->super.lane_count; lane++) {
        struct journal_lane_info info;
        journal_lane_info(store->journal, lane, &info);
        count.idle_lanes |= (uint32_t)(info.live_bytes == 0) << lane;
        count.journal_is_live |= info.live_bytes > 0;
    }
    for (uint32_t first = 0; first < chunks; first += GROUP_CHUNKS) {
        uint32_t end = MIN(chunks, first + GROUP_CHUNKS);
        bool may_be_resident =
            pool_may_be_resident(store->pool, OFF(first * POOL_CHUNK), (end - first) * POOL_CHUNK);
        for (uint32_t chunk = first; chunk < end; chunk++)
            count_chunk(&count, chunk, may_be_resident);
        if (__atomic_load_n(&cache->stopping, __ATOMIC_RELAXED))
            return;
    }
    for (enum fs_class class = 0; class < FS_CLASSES; class ++)
        cache->census.bytes[class] = count.bytes[class];
    cache->census.unused = count.unused;
}
