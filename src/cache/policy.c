/* The budget, and the thread that reviews it each time that the caches may have grown by a step. */
#include <sys/resource.h>

#include "cache_private.h"

#define STEPS_IN_BUDGET 64U
#define STEP_MIN MIB
#define STEP_MAX (16 * MIB)
/* Those who fill the caches wait when they are this many steps ahead of the reviews. */
#define STEPS_AHEAD_MAX 2U
#define PACE_WAIT_NS (500 * MILLISECOND)
/* Charged before any review can know: pages being read ahead, and the buffers of new workers. */
#define UNASKED_BYTES (5 * MIB)
/* What the host may read ahead before the next review can learn of it. */
#define READ_AHEAD_SLACK (32 * MIB)
/* A guess at the new metadata that a request leaves in memory without reading the disk. */
#define METADATA_PER_REQUEST 512U
/* Censuses take no more than one part in so many of the time. */
#define CENSUS_DUTY 20U
/* Reading the limits takes a dozen files, and they change slowly. */
#define GAUGE_NS (25 * MILLISECOND)
#define QUIET_NS (1000 * MILLISECOND)
/* The private view's share of the budget. */
#define PRIVATE_SHARE 16U

/* The caller holds the mutex. */
static void set_budget(struct cache *cache, struct memory_room room)
{
    uint64_t size = cache->options.size;
    /* What else is charged may be reclaimable too, so it never takes more than three quarters. */
    uint64_t allowed = MAX(room.limit - MIN(room.limit, room.taken), room.limit / 4);
    cache->kernel_enforces = size == 0 || size > allowed;
    cache->stats.limit = size ? MIN(size, room.limit) : room.limit;
    if (!cache->kernel_enforces)
        allowed = size;
    uint64_t step = MIN(MAX(allowed / STEPS_IN_BUDGET, STEP_MIN), STEP_MAX);
    uint64_t margin = (STEPS_AHEAD_MAX + 1) * step;
    /* The kernel starts to reclaim a little before the machine is full, and without classes. */
    if (cache->kernel_enforces)
        margin = MAX(margin + UNASKED_BYTES, allowed / 32);
    cache->stats.budget = allowed - MIN(margin, allowed / 2);
    __atomic_store_n(&cache->step, step, __ATOMIC_RELAXED);
    journal_limit_private(cache->fs->store.journal, cache->stats.budget / PRIVATE_SHARE);
}

uint64_t policy_private_bytes(const struct cache *cache)
{
    return journal_private_bytes(cache->fs->store.journal);
}

/* Only grows, but for reads under way. The caller holds the mutex. */
static uint64_t blind_total(const struct cache *cache)
{
    struct rusage usage = {0};
    (void)getrusage(RUSAGE_SELF, &usage);
    return (uint64_t)usage.ru_inblock * 512 - cache->explained +
           __atomic_load_n(&cache->requests, __ATOMIC_RELAXED) * METADATA_PER_REQUEST;
}

/* A guess at what has come into the pool's cache unannounced since the last census. */
static uint64_t unaccounted(struct cache *cache)
{
    int64_t bytes = (int64_t)(blind_total(cache) - cache->blind_base);
    /* Pages of space that was never written are read without the disk. */
    if (bytes < 0)
        cache->blind_base += (uint64_t)bytes;
    return (uint64_t)MAX(bytes, 0);
}

static uint64_t thread_time_ns(void)
{
    struct timespec used;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &used);
    return (uint64_t)used.tv_sec * 1000 * MILLISECOND + (uint64_t)used.tv_nsec;
}

/* Does nothing if the last one took longer than `cheap_ns` and is recent. */
void policy_take_census(struct cache *cache, uint64_t cheap_ns)
{
    struct census *census = &cache->census;
    pthread_mutex_lock(&census->mutex);
    uint64_t began = monotonic_ns();
    if (census->took_ns <= cheap_ns || began - census->ended_ns >= CENSUS_DUTY * census->took_ns) {
        pthread_mutex_lock(&cache->mutex);
        cache->blind_base = blind_total(cache);
        cache->stats.censuses++;
        pthread_mutex_unlock(&cache->mutex);
        uint64_t before = thread_time_ns();
        cache_count_pages(cache);
        census->took_ns = thread_time_ns() - before;
        census->ended_ns = monotonic_ns();
    }
    pthread_mutex_unlock(&census->mutex);
}

/* `thorough` takes a census however little seems to have come in unannounced. */
static void review(struct cache *cache, bool thorough)
{
    if (monotonic_ns() - cache->room_read_ns >= GAUGE_NS) {
        cache->room = memory_gauge_read(cache->gauge);
        cache->room_read_ns = monotonic_ns();
    }
    uint64_t growth = __atomic_load_n(&cache->growth, __ATOMIC_RELAXED);

    pthread_mutex_lock(&cache->mutex);
    set_budget(cache, cache->room);
    __atomic_store_n(&cache->review_at, growth + cache->step, __ATOMIC_RELAXED);
    uint64_t budget = cache->stats.budget, blind = unaccounted(cache);
    bool pressed = evict_total(cache) + blind + READ_AHEAD_SLACK > budget / 2;
    bool count = pressed && (thorough || blind > 2 * cache->step);
    __atomic_store_n(&cache->pressed, pressed, __ATOMIC_RELAXED);
    pthread_mutex_unlock(&cache->mutex);

    if (count) {
        policy_take_census(cache, thorough ? QUIET_NS / CENSUS_DUTY : 0);
        pthread_mutex_lock(&cache->mutex);
        blind = unaccounted(cache);
        pthread_mutex_unlock(&cache->mutex);
    }
    /* A limit that the kernel enforces has had the private view taken off already. */
    uint64_t outside =
        MIN(blind, budget / 8) + (cache->kernel_enforces ? 0 : policy_private_bytes(cache));
    evict_down_to(cache, budget - MIN(outside, budget / 2));

    pthread_mutex_lock(&cache->mutex);
    __atomic_store_n(&cache->reviewed, growth, __ATOMIC_RELAXED);
    cache->stats.reviews++;
    pthread_cond_broadcast(&cache->caught_up);
    pthread_mutex_unlock(&cache->mutex);
}

static void *run_policy(void *argument)
{
    struct cache *cache = argument;
    /* The pool's pages may be left from an earlier mount, and only the option counts those. */
    if (cache->options.size)
        policy_take_census(cache, 0);
    review(cache, false);

    /* After a spell of pressure, one last review tidies up. Then there is no timer (C4). */
    bool tidy = true;
    pthread_mutex_lock(&cache->mutex);
    while (!cache->stopping) {
        uint64_t deadline = monotonic_ns() + QUIET_NS;
        if (tidy && !cache->review_wanted) {
            pthread_cond_wait(&cache->wake, &cache->mutex);
            continue;
        }
        while (!cache->review_wanted && !cache->stopping &&
               wait_before(&cache->wake, &cache->mutex, deadline))
            continue;
        bool wanted = cache->review_wanted;
        cache->review_wanted = false;
        pthread_mutex_unlock(&cache->mutex);
        review(cache, !wanted);
        pthread_mutex_lock(&cache->mutex);
        tidy = !wanted || !cache->pressed;
    }
    pthread_mutex_unlock(&cache->mutex);
    return NULL;
}

void policy_grow(struct cache *cache, uint64_t bytes)
{
    uint64_t growth = __atomic_add_fetch(&cache->growth, bytes, __ATOMIC_RELAXED);
    uint64_t due = __atomic_load_n(&cache->review_at, __ATOMIC_RELAXED);
    if (growth < due || !__atomic_compare_exchange_n(&cache->review_at, &due, UINT64_MAX, false,
                                                     __ATOMIC_RELAXED, __ATOMIC_RELAXED))
        return;
    pthread_mutex_lock(&cache->mutex);
    cache->review_wanted = true;
    pthread_cond_signal(&cache->wake);
    pthread_mutex_unlock(&cache->mutex);
}

static bool is_far_ahead(const struct cache *cache)
{
    uint64_t reviewed = __atomic_load_n(&cache->reviewed, __ATOMIC_RELAXED);
    return __atomic_load_n(&cache->pressed, __ATOMIC_RELAXED) &&
           __atomic_load_n(&cache->growth, __ATOMIC_RELAXED) >
               reviewed + STEPS_AHEAD_MAX * __atomic_load_n(&cache->step, __ATOMIC_RELAXED);
}

/* The wait is bounded, as the review may itself be waiting for a page of this very request. */
void policy_keep_pace(struct cache *cache)
{
    if (!is_far_ahead(cache))
        return;
    uint64_t deadline = monotonic_ns() + PACE_WAIT_NS;
    pthread_mutex_lock(&cache->mutex);
    while (!cache->stopping && is_far_ahead(cache) &&
           wait_before(&cache->caught_up, &cache->mutex, deadline))
        continue;
    pthread_mutex_unlock(&cache->mutex);
}

int policy_start(struct cache *cache)
{
    set_budget(cache, memory_gauge_read(cache->gauge));
    cache->pressed = READ_AHEAD_SLACK > cache->stats.budget / 2;
    cache->review_at = cache->step;
    TRY(thread_start(&cache->thread, "cache", run_policy, cache));
    cache->running = true;
    return 0;
}

void policy_stop(struct cache *cache)
{
    if (!cache->running)
        return;
    pthread_mutex_lock(&cache->mutex);
    __atomic_store_n(&cache->stopping, true, __ATOMIC_RELAXED);
    pthread_cond_signal(&cache->wake);
    pthread_cond_broadcast(&cache->caught_up);
    pthread_mutex_unlock(&cache->mutex);
    pthread_join(cache->thread, NULL);
    cache->running = false;
}
