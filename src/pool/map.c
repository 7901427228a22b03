/*
 * The pool's views. They are mapped here rather than by pmem_map_file, which cannot place a mapping
 * inside addresses set aside for growth, nor map for reading only.
 */
#include "pool_private.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#ifndef MADV_POPULATE_WRITE
#define MADV_POPULATE_WRITE 23
#endif

#ifndef MADV_COLLAPSE
#define MADV_COLLAPSE 25
#endif

#define HUGE_PAGES_FROM (512 * MIB)
#define ANONYMOUS (MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE)

/* Device-DAX has no private mappings, and those of hugetlbfs would use up huge pages. */
static bool copies_by_hand(const struct pool *pool)
{
    return pool->options.inspect &&
           (pool->private->is_device || pool->alignment > (uint64_t)sysconf(_SC_PAGESIZE));
}

static bool borrows_mapping(const struct pool *pool)
{
    return pool->options.simulator && pool->options.simulator->mapping && !pool->options.inspect;
}

static uint64_t growth_limit(const struct pool *pool, uint64_t size)
{
    if (pool->options.inspect)
        return size;
    if (pool->private->attached)
        return MIN(POOL_SIZE_MAX, size * 8);
#ifndef ADAPT_THREAD_SANITIZER /* which leaves a program few addresses */
    if (!pool->options.simulator)
        return MIN(POOL_SIZE_MAX, MAX(size * 64, TIB));
#endif
    return MIN(POOL_SIZE_MAX, size * 8);
}

static uint8_t *reserve(uint64_t size, uint64_t alignment)
{
    uint8_t *start = mmap(NULL, size + alignment, PROT_NONE, ANONYMOUS, -1, 0);
    if (start == MAP_FAILED)
        return NULL;
    uint64_t skip = round_up((uintptr_t)start, alignment) - (uintptr_t)start;
    if (skip > 0)
        munmap(start, skip);
    munmap(start + skip + size, alignment - skip);
    return start + skip;
}

static int reserve_views(struct pool *pool, uint64_t size)
{
    uint64_t alignment = MAX(pool->alignment, POOL_CHUNK);
    bool two = pool->medium == POOL_FILE && !pool->options.inspect && !pool->private->attached;
    if (borrows_mapping(pool)) {
        pool->size_max = pool->options.simulator->mapping_size;
        pool->data = pool->options.simulator->mapping;
        pool->meta = two ? reserve(pool->size_max, alignment) : pool->data;
        return pool->meta && size <= pool->size_max ? 0 : -ENOMEM;
    }
    for (uint64_t limit = growth_limit(pool, size);; limit /= 4) {
        pool->size_max = round_up(MAX(limit, size), alignment);
        pool->data = reserve(pool->size_max * (two ? 2 : 1), alignment);
        if (pool->data) {
            pool->meta = two ? pool->data + pool->size_max : pool->data;
            return 0;
        }
        if (limit <= size)
            return -ENOMEM;
    }
}

int pool_map_range(const struct pool *pool, uint8_t *view, uint64_t at, uint64_t length)
{
    int protection = PROT_READ | PROT_WRITE;
    int flags = pool->private->map_sync ? MAP_SHARED_VALIDATE | MAP_SYNC : MAP_SHARED;
    if (copies_by_hand(pool))
        protection = PROT_READ;
    else if (pool->options.inspect || view != pool->data)
        flags = MAP_PRIVATE | MAP_NORESERVE;
    if (mmap(view + at, length, protection, flags | MAP_FIXED, pool->fd, (off_t)at) == MAP_FAILED)
        return -errno;
    return 0;
}

/* Maps the pool up to `size`, keeping what is mapped already. */
int pool_map(struct pool *pool, uint64_t size, struct error *error)
{
    struct pool_private *private = pool->private;
    size = round_up(size, pool->alignment);
    if (size <= private->mapped)
        return 0;
    uint64_t at = private->mapped;
    int result = pool->data ? 0 : reserve_views(pool, size);
    if (result == 0 && !borrows_mapping(pool))
        result = pool_map_range(pool, pool->data, at, size - at);
    if (result == 0 && pool->meta != pool->data) {
        result = pool_map_range(pool, pool->meta, at, size - at);
        /* Reading ahead would bring file data in, and in folios that one store dirties whole. */
        (void)madvise(pool->meta + at, size - at, MADV_RANDOM);
    }
    if (result == 0 && copies_by_hand(pool)) {
        private->copied = calloc(size / pool->alignment, 1);
        result = private->copied ? 0 : -ENOMEM;
    }
    if (result < 0)
        return error_set(error, result, "cannot map %s of pool '%s': %s; check ulimit -v",
                         SIZE_TEXT(size), private->name, strerror(-result));
    (void)madvise(pool->data + at, size - at, MADV_DONTDUMP);
    if (private->faults_read_one_page)
        (void)madvise(pool->data + at, size - at, MADV_RANDOM);
    __atomic_store_n(&private->mapped, size, __ATOMIC_RELAXED);
    return 0;
}

void pool_unmap(struct pool *pool)
{
    if (pool->meta && pool->meta != pool->data)
        munmap(pool->meta, pool->size_max);
    if (pool->data && !borrows_mapping(pool))
        munmap(pool->data, pool->size_max);
    free(pool->private->copied);
}

int pool_prepare_store(struct pool *pool, pool_off at, uint64_t length)
{
    uint8_t *copied = pool->private->copied;
    uint64_t size = pool->alignment;
    if (!copied)
        return 0;
    for (uint64_t unit = at.v / size; unit * size < at.v + length; unit++) {
        if (copied[unit])
            continue;
        uint8_t *place = pool->data + unit * size;
        void *copy = mmap(NULL, size, PROT_READ | PROT_WRITE, ANONYMOUS, -1, 0);
        if (copy == MAP_FAILED)
            return -ENOMEM;
        memcpy(copy, place, size);
        if (mremap(copy, size, size, MREMAP_MAYMOVE | MREMAP_FIXED, place) == MAP_FAILED) {
            munmap(copy, size);
            return -ENOMEM;
        }
        copied[unit] = 1;
    }
    return 0;
}

void pool_forget_private(struct pool *pool, pool_off at, uint64_t length)
{
    uint64_t first = round_up(at.v, pool->alignment);
    uint64_t end = round_down(at.v + length, pool->alignment);
    if (pool->meta != pool->data && first < end)
        (void)madvise(pool->meta + first, end - first, MADV_DONTNEED);
}

/*
 * tmpfs seldom has huge pages switched on, but the kernel makes them on request. They spare a large
 * pool most of its TLB misses and page faults. Failing that, small pages serve.
 */
bool pool_gather_huge_page(const struct pool *pool, uint64_t at)
{
    return pool->medium == POOL_MEMORY && !pool->options.simulator &&
           __atomic_load_n(&pool->private->mapped, __ATOMIC_RELAXED) >= HUGE_PAGES_FROM &&
           madvise(pool->data + at, POOL_CHUNK, MADV_COLLAPSE) == 0;
}

/*
 * A hypervisor that shadows page tables fills its own only when a page is touched, which costs more
 * than the kernel's fault did. The bytes are not used, so it does not matter who is writing them.
 */
__attribute__((no_sanitize("thread"))) static void touch_chunk(const struct pool *pool,
                                                               uint64_t first)
{
    /* After one SIGBUS, each further page would only be another. */
    for (uint64_t at = first; at < first + POOL_CHUNK && !pool_failure(pool); at += POOL_PAGE)
        (void)((const volatile uint8_t *)pool->data)[at];
}

/* In rising order, which is the order in which a new pool hands out its space. */
static void *prefault(void *argument)
{
    const struct pool *pool = argument;
    struct pool_private *private = pool->private;
    (void)setpriority(PRIO_PROCESS, (id_t)gettid(), 10);
    while (private->prefaulted < pool_size(pool) &&
           !__atomic_load_n(&private->stop_prefaulting, __ATOMIC_RELAXED)) {
        (void)pool_gather_huge_page(pool, private->prefaulted);
        if (madvise(pool->data + private->prefaulted, POOL_CHUNK, MADV_POPULATE_WRITE) < 0)
            break;
        touch_chunk(pool, private->prefaulted);
        private->prefaulted += POOL_CHUNK;
    }
    return NULL;
}

void pool_prefault_start(struct pool *pool)
{
    struct pool_private *private = pool->private;
    /* A `file` pool may be far larger than memory, and a write fault would dirty all of it. */
    if (!pool->options.prefault || pool->options.inspect || pool->medium == POOL_FILE)
        return;
    pool_prefault_stop(pool);
    private->stop_prefaulting = false;
    private->prefaulting = thread_start(&private->prefaulter, "prefault", prefault, pool) == 0;
}

void pool_prefault_wait(struct pool *pool)
{
    struct pool_private *private = pool->private;
    if (private->prefaulting)
        pthread_join(private->prefaulter, NULL);
    private->prefaulting = false;
}

void pool_prefault_stop(struct pool *pool)
{
    __atomic_store_n(&pool->private->stop_prefaulting, true, __ATOMIC_RELAXED);
    pool_prefault_wait(pool);
}
