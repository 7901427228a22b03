/*
 * Dropping the kernel's pages without leaving stale ones (C3).
 *
 * A write through the kernel's cache changes the page, unlocks it, and only then sends its request.
 * If the page is dropped just then, a reader can refill it from the pool before the write arrives,
 * and the old bytes would stay for good. The kernel sends one file's writes one at a time, so this
 * can only have happened if a drop and then a read came since the file's last write. The write then
 * has its pages dropped once more before it is answered.
 *
 * That drop waits for the pages' locks, which the writer itself may hold on a last, partial page.
 * So another thread does it, and the write waits for a bounded time: a page that the writer has
 * held all along has not been refilled.
 */
#include <stdlib.h>
#include <sys/mman.h>

#include "cache_private.h"

#define PATIENCE_NS (250 * MILLISECOND)

/* A file's state. The bits above these count the drops under way. */
enum {
    DROPPED = 1,
    REFILLED = 2,
    ONE_DROPPING = 4,
};

struct refills {
    uint8_t *states; /* by inode number, atomic; only the pages in use are touched */
    pthread_mutex_t mutex;
    pthread_cond_t wake, progress;
    struct vec pending; /* struct kernel_victim */
    uint64_t asked, done;
    bool stopping, running;
    pthread_t thread;
};

void refill_drop(struct cache *cache, snode_id inode, uint64_t offset, uint64_t length)
{
    uint8_t *state = &cache->refills->states[inode.v];
    __atomic_fetch_add(state, ONE_DROPPING, __ATOMIC_SEQ_CST);
    cache->options.drop(cache->options.context, inode, offset, length);
    __atomic_fetch_or(state, DROPPED, __ATOMIC_SEQ_CST);
    __atomic_fetch_sub(state, ONE_DROPPING, __ATOMIC_SEQ_CST);
}

/* Either a read sees the write's bytes, or the write sees this mark. */
void refill_note_read(struct cache *cache, snode_id inode)
{
    uint8_t *state = &cache->refills->states[inode.v];
    if (__atomic_load_n(state, __ATOMIC_SEQ_CST) != 0)
        __atomic_fetch_or(state, REFILLED, __ATOMIC_SEQ_CST);
}

bool refill_suspected(struct cache *cache, snode_id inode)
{
    return __atomic_fetch_or(&cache->refills->states[inode.v], 0, __ATOMIC_SEQ_CST) & REFILLED;
}

static void *drop_again(void *argument)
{
    struct cache *cache = argument;
    struct refills *refills = cache->refills;
    pthread_mutex_lock(&refills->mutex);
    while (!refills->stopping || refills->pending.count > 0) {
        if (refills->pending.count == 0) {
            pthread_cond_wait(&refills->wake, &refills->mutex);
            continue;
        }
        struct vec batch = refills->pending;
        const struct kernel_victim *ranges = batch.items;
        refills->pending = (struct vec){0};
        for (size_t i = 0; i < batch.count; i++) {
            pthread_mutex_unlock(&refills->mutex);
            refill_drop(cache, ranges[i].inode, ranges[i].offset, ranges[i].length);
            pthread_mutex_lock(&refills->mutex);
            refills->done++;
            pthread_cond_broadcast(&refills->progress);
        }
        vec_free(&batch);
    }
    pthread_mutex_unlock(&refills->mutex);
    return NULL;
}

static void have_dropped(struct refills *refills, struct kernel_victim range)
{
    uint64_t deadline = monotonic_ns() + PATIENCE_NS;
    pthread_mutex_lock(&refills->mutex);
    struct kernel_victim *slot =
        refills->stopping ? NULL : vec_append(&refills->pending, sizeof(*slot), 1);
    if (slot) {
        uint64_t ticket = ++refills->asked;
        *slot = range;
        pthread_cond_signal(&refills->wake);
        while (refills->done < ticket && wait_before(&refills->progress, &refills->mutex, deadline))
            continue;
    }
    pthread_mutex_unlock(&refills->mutex);
}

void refill_settle(struct cache *cache, snode_id inode, uint64_t offset, uint64_t length)
{
    if (length > 0)
        have_dropped(cache->refills,
                     (struct kernel_victim){.inode = inode, .offset = offset, .length = length});
    __atomic_fetch_and(&cache->refills->states[inode.v], (uint8_t) ~(DROPPED | REFILLED),
                       __ATOMIC_SEQ_CST);
}

int refills_open(struct cache *cache)
{
    struct refills *refills = calloc(1, sizeof(*refills));
    void *states = mmap(NULL, SNODE_LIMIT, PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (!refills || states == MAP_FAILED) {
        free(refills);
        if (states != MAP_FAILED)
            munmap(states, SNODE_LIMIT);
        return -ENOMEM;
    }
    (void)madvise(states, SNODE_LIMIT, MADV_NOHUGEPAGE);
    refills->states = states;
    pthread_mutex_init(&refills->mutex, NULL);
    pthread_cond_init(&refills->wake, NULL);
    monotonic_condition_init(&refills->progress);
    cache->refills = refills;
    TRY(thread_start(&refills->thread, "refills", drop_again, cache));
    refills->running = true;
    return 0;
}

void refills_stop(struct cache *cache)
{
    struct refills *refills = cache->refills;
    if (!refills || !refills->running)
        return;
    pthread_mutex_lock(&refills->mutex);
    refills->stopping = true;
    pthread_cond_signal(&refills->wake);
    pthread_mutex_unlock(&refills->mutex);
    pthread_join(refills->thread, NULL);
    refills->running = false;
}

void refills_close(struct cache *cache)
{
    struct refills *refills = cache->refills;
    if (!refills)
        return;
    pthread_cond_destroy(&refills->progress);
    pthread_cond_destroy(&refills->wake);
    pthread_mutex_destroy(&refills->mutex);
    munmap(refills->states, SNODE_LIMIT);
    free(refills);
}
