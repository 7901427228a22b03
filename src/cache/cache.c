/* Opening the cache, the classes of files, and statistics. */
#include <stdlib.h>

#include "cache_private.h"

/* Statistics take a fresh census whenever the last one took less than this. */
#define CHEAP_CENSUS_NS (50 * MILLISECOND)

void monotonic_condition_init(pthread_cond_t *condition)
{
    pthread_condattr_t attributes;
    pthread_condattr_init(&attributes);
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
    pthread_cond_init(condition, &attributes);
    pthread_condattr_destroy(&attributes);
}

bool wait_before(pthread_cond_t *condition, pthread_mutex_t *mutex, uint64_t deadline_ns)
{
    const uint64_t second = 1000 * MILLISECOND;
    struct timespec deadline = {(time_t)(deadline_ns / second), (long)(deadline_ns % second)};
    return pthread_cond_timedwait(condition, mutex, &deadline) != ETIMEDOUT;
}

bool cache_suits(const struct pool *pool)
{
    return pool->medium == POOL_FILE && !pool->options.inspect;
}

static int start_parts(struct cache *cache)
{
    TRY(pool_ledger_open(&cache->pool, cache->fs->store.pool->size_max));
    TRY(kernel_ledger_open(&cache->kernel));
    TRY(memory_gauge_open("/proc", &cache->gauge));
    return policy_start(cache);
}

int cache_open(struct fs *fs, const struct cache_options *options, struct cache **out)
{
    struct cache *cache = calloc(1, sizeof(*cache));
    int result = cache ? pool_pager_open(fs->store.pool, &cache->pager) : -ENOMEM;
    if (result != 0) {
        free(cache);
        return result;
    }
    cache->fs = fs;
    cache->options = *options;
    if (!options->small_below)
        cache->options.small_below = CACHE_SMALL_BELOW;
    pthread_mutex_init(&cache->mutex, NULL);
    pthread_mutex_init(&cache->census.mutex, NULL);
    monotonic_condition_init(&cache->wake);
    monotonic_condition_init(&cache->caught_up);
    result = start_parts(cache);
    if (result < 0)
        cache_close(cache);
    else
        *out = cache;
    return result;
}

void cache_stop(struct cache *cache)
{
    if (cache)
        policy_stop(cache);
}

void cache_close(struct cache *cache)
{
    if (!cache)
        return;
    cache_stop(cache);
    memory_gauge_close(cache->gauge);
    kernel_ledger_close(&cache->kernel);
    pool_ledger_close(&cache->pool);
    pool_pager_close(&cache->pager);
    pthread_cond_destroy(&cache->caught_up);
    pthread_cond_destroy(&cache->wake);
    pthread_mutex_destroy(&cache->census.mutex);
    pthread_mutex_destroy(&cache->mutex);
    free(cache);
}

enum tier cache_tier(const struct cache *cache, enum fs_class class)
{
    if (cache->options.classes_off || class == FS_CLASS_SMALL)
        return TIER_SMALL;
    return class == FS_CLASS_LARGE ? TIER_LARGE : TIER_METADATA;
}

bool cache_rank(struct cache *cache, snode_id inode, struct ranked_file *file)
{
    struct fs_attr attr;
    bool found = fs_getattr(cache->fs, inode, &attr) == 0 && S_ISREG(attr.mode);
    *file = (struct ranked_file){.inode = inode, .class = FS_CLASS_LARGE};
    if (found && attr.class != FS_CLASS_AUTO)
        file->class = attr.class;
    else if (found && attr.size < cache->options.small_below)
        file->class = FS_CLASS_SMALL;
    file->size = found ? attr.size : 0;
    file->tier = cache_tier(cache, file->class);
    return found;
}

void cache_note_request(struct cache *cache)
{
    __atomic_fetch_add(&cache->requests, 1, __ATOMIC_RELAXED);
    policy_grow(cache, POOL_PAGE);
}

void cache_note_change(struct cache *cache, snode_id inode)
{
    struct ranked_file file;
    if (!cache_rank(cache, inode, &file))
        return;
    pthread_mutex_lock(&cache->mutex);
    kernel_ledger_update(&cache->kernel, &file);
    pthread_mutex_unlock(&cache->mutex);
}

void cache_note_forget(struct cache *cache, snode_id inode)
{
    pthread_mutex_lock(&cache->mutex);
    kernel_ledger_forget(&cache->kernel, inode);
    pthread_mutex_unlock(&cache->mutex);
}

void cache_measure(struct cache *cache, struct cache_stats *stats)
{
    policy_take_census(cache, CHEAP_CENSUS_NS);
    pthread_mutex_lock(&cache->census.mutex);
    pthread_mutex_lock(&cache->mutex);
    *stats = cache->stats;
    stats->unused = cache->census.unused;
    for (unsigned which = 0; which < FS_CLASSES; which++) {
        stats->classes[which].in_pool = cache->census.bytes[which];
        stats->classes[which].in_kernel = cache->kernel.class_bytes[which];
    }
    pthread_mutex_unlock(&cache->mutex);
    pthread_mutex_unlock(&cache->census.mutex);
    stats->classes[FS_CLASS_METADATA].in_pool += policy_private_bytes(cache);
}
