/* Flushes, fences and syncs. `memory` runs the same instructions as `dax`. */
#include "pool_private.h"

#include <libpmem.h>
#include <string.h>
#include <unistd.h>

/* A store through the mapping would fault each page in, and read it, only to replace it. */
static int write_file(struct pool *pool, pool_off at, const char *from, uint64_t length)
{
    static const char zeros[64 * KIB];
    while (length > 0) {
        ssize_t done = from ? pwrite(pool->fd, from, length, (off_t)at.v)
                            : pwrite(pool->fd, zeros, MIN(length, sizeof zeros), (off_t)at.v);
        if (done < 0 && errno == EINTR)
            continue;
        if (done <= 0)
            return pool_fail(pool, "cannot write at offset %llu: %m", (unsigned long long)at.v);
        at = off_add(at, (uint64_t)done);
        from = from ? from + done : NULL;
        length -= (uint64_t)done;
    }
    return 0;
}

/* Writing past the end would make a truncated file whole again, with a hole where data was. */
static int check_length(struct pool *pool, uint64_t needed)
{
    off_t length = lseek(pool->fd, 0, SEEK_END);
    if (length >= 0 && (uint64_t)length < needed)
        return pool_fail(pool, "its file has been truncated to %lld bytes", (long long)length);
    return 0;
}

int pool_write(struct pool *pool, pool_off at, const void *from, uint64_t length)
{
    uint8_t *to = pool->data + at.v;
    if (pool->options.simulator || pool->options.inspect ||
        (pool->private->attached && pool->medium == POOL_FILE)) {
        TRY(pool_prepare_store(pool, at, length));
        if (from)
            memcpy(to, from, length);
        else
            memset(to, 0, length);
        pool_flush(pool, at, length);
    } else if (pool->medium == POOL_FILE) {
        TRY(check_length(pool, pool_size(pool)));
        return write_file(pool, at, from, length);
    } else if (from) {
        /* Whole lines bypass the cache however few they are, which spares reading them first. */
        unsigned hint = (at.v | length) % POOL_LINE == 0 ? PMEM_F_MEM_NONTEMPORAL : 0;
        pmem_memcpy(to, from, length, PMEM_F_MEM_NODRAIN | hint);
    } else {
        pmem_memset(to, 0, length, PMEM_F_MEM_NODRAIN);
    }
    return 0;
}

void pool_flush(struct pool *pool, pool_off at, uint64_t length)
{
    const struct pool_simulator *simulator = pool->options.simulator;
    if (pool->options.inspect)
        return;
    if (simulator)
        simulator->flush(simulator->context, at, length);
    else if (pool->medium != POOL_FILE)
        pmem_flush(pool->data + at.v, length);
}

void pool_fence(struct pool *pool, enum pool_point point)
{
    const struct pool_simulator *simulator = pool->options.simulator;
    if (pool->medium == POOL_FILE || pool->options.inspect)
        return;
    if (simulator)
        (void)simulator->barrier(simulator->context, point);
    else
        pmem_drain();
    uint64_t counter = hash_mix(pthread_self()) % FENCE_COUNTERS;
    __atomic_fetch_add(&pool->private->fences[counter].count, 1, __ATOMIC_RELAXED);
}

int pool_barrier(struct pool *pool, enum pool_point point)
{
    const struct pool_simulator *simulator = pool->options.simulator;
    if (pool->medium != POOL_FILE || pool->options.inspect) {
        pool_fence(pool, point);
        return pool_failure(pool) ? -EIO : 0;
    }
    /* The kernel reports lost pages once and then calls them clean, so a retry would lie. */
    if (pool_failure(pool))
        return -EIO;
    __atomic_fetch_add(&pool->private->syncs, 1, __ATOMIC_RELAXED);
    int result = 0;
    if (simulator)
        result = simulator->barrier(simulator->context, point);
    else if (fdatasync(pool->fd) < 0)
        result = -errno;
    if (result < 0)
        return pool_fail(pool, "cannot sync it: %s", strerror(-result));
    return simulator ? 0 : check_length(pool, pool_size(pool));
}

struct pool_counters pool_counters(const struct pool *pool)
{
    struct pool_counters counters = {.syncs =
                                         __atomic_load_n(&pool->private->syncs, __ATOMIC_RELAXED)};
    for (unsigned i = 0; i < FENCE_COUNTERS; i++)
        counters.fences += __atomic_load_n(&pool->private->fences[i].count, __ATOMIC_RELAXED);
    return counters;
}
