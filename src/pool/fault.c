/* The log, turning read-only, and surviving SIGBUS. */
#include "pool_private.h"

#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

/* Fails every checksum and every word's check, where zeros would pass for an empty table. */
#define POISON 0xa5

void pool_log(const struct pool *pool, int priority, const char *format, ...)
{
    if (!pool->options.log)
        return;
    char line[2048];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    pool->options.log(pool->options.log_context, priority, line);
}

int pool_fail(struct pool *pool, const char *format, ...)
{
    char cause[1024];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(cause, sizeof cause, format, arguments);
    va_end(arguments);
    if (__atomic_exchange_n(&pool->failure, 1, __ATOMIC_SEQ_CST) == 0)
        pool_log(pool, LOG_CRIT, "pool '%s' is now read-only: %s; unmount it and run fsck.adaptfs",
                 pool->private->name, cause);
    return -EIO;
}

static uint8_t *view_of(const struct pool *pool, const void *address)
{
    if ((uintptr_t)address - (uintptr_t)pool->data < pool->size_max)
        return pool->data;
    return (uintptr_t)address - (uintptr_t)pool->meta < pool->size_max ? pool->meta : NULL;
}

bool pool_absorb_fault(struct pool *pool, const void *address)
{
    uint8_t *view = view_of(pool, address);
    if (!view)
        return false;
    uint8_t *page = view + round_down((uint64_t)((const uint8_t *)address - view), pool->alignment);
    __atomic_store_n(&pool->failure, 1, __ATOMIC_SEQ_CST);
    __atomic_fetch_add(&pool->faults, POOL_FAULT_EVENT + 1, __ATOMIC_SEQ_CST);
    if (mmap(page, pool->alignment, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED,
             -1, 0) == MAP_FAILED)
        return false;
    memset(page, POISON, pool->alignment);
    /* With no slot left the stand-in stays, and every transaction fails from here on. */
    for (unsigned slot = 0; slot < PATCHES_MAX; slot++) {
        uint8_t *none = NULL;
        if (__atomic_compare_exchange_n(&pool->private->patches[slot], &none, page, false,
                                        __ATOMIC_SEQ_CST, __ATOMIC_RELAXED))
            break;
    }
    return true;
}

void pool_clear_faults(struct pool *pool)
{
    for (unsigned slot = 0; slot < PATCHES_MAX; slot++) {
        uint8_t *page = __atomic_exchange_n(&pool->private->patches[slot], NULL, __ATOMIC_SEQ_CST);
        if (!page)
            continue;
        uint8_t *view = view_of(pool, page);
        uint64_t at = (uint64_t)(page - view);
        if (__atomic_exchange_n(&pool->private->last_lost, at + 1, __ATOMIC_RELAXED) != at + 1)
            pool_log(pool, LOG_CRIT,
                     "pool '%s' is now read-only: SIGBUS at offset %llu, from bad media or a "
                     "truncated file; unmount it and run fsck.adaptfs",
                     pool->private->name, (unsigned long long)at);
        if (pool_map_range(pool, view, at, pool->alignment) == 0)
            __atomic_fetch_add(&pool->faults, POOL_FAULT_EVENT - 1, __ATOMIC_SEQ_CST);
    }
}
