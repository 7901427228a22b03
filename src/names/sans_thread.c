/* When SANS runs: each second while the tree is in use, ever less as it cools, and then not at all.
 */
#include <time.h>

#include "sans.h"

#define PASSES_PER_HALF_LIFE 8U
/* The thread rests this many times as long as it has worked, which holds it to 5% of a core. */
#define REST_PER_WORK 19U
#define RESTLESS_PAUSE_MS 1U
#define FOREVER UINT64_MAX

static int run_pass(struct names *names, bool requested, bool *warm)
{
    pthread_mutex_lock(&names->pass_lock);
    int result =
        names->options.restless ? sans_restless_pass(names) : sans_pass(names, requested, warm);
    POKE(names->passes, PEEK(names->passes) + 1);
    pthread_mutex_unlock(&names->pass_lock);
    return result;
}

int names_rebalance(struct names *names)
{
    bool warm;
    return names->options.observer ? -EROFS : run_pass(names, true, &warm);
}

void names_pause(struct names *names)
{
    pthread_mutex_lock(&names->pass_lock);
}

void names_resume(struct names *names)
{
    pthread_mutex_unlock(&names->pass_lock);
}

void sans_stir(struct names *names)
{
    if (PEEK(names->stirred))
        return;
    pthread_mutex_lock(&names->wake_lock);
    POKE(names->stirred, true);
    pthread_cond_signal(&names->wake);
    pthread_mutex_unlock(&names->wake_lock);
}

/* False if the thread is to end. */
static bool rest(struct names *names, uint64_t ms, bool until_stirred)
{
    uint64_t end_ms = ms == FOREVER ? 0 : monotonic_ms() + ms + (ms > 0);
    const struct timespec end = {(time_t)(end_ms / 1000), (long)(end_ms % 1000 * 1000000)};
    int waited = 0;
    pthread_mutex_lock(&names->wake_lock);
    while (waited == 0 && !PEEK(names->stopping) && !(until_stirred && PEEK(names->stirred)))
        waited = ms == FOREVER ? pthread_cond_wait(&names->wake, &names->wake_lock)
                               : pthread_cond_timedwait(&names->wake, &names->wake_lock, &end);
    pthread_mutex_unlock(&names->wake_lock);
    return !PEEK(names->stopping);
}

static uint64_t thread_cpu_us(void)
{
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return (uint64_t)now.tv_sec * 1000000 + (uint64_t)now.tv_nsec / 1000;
}

static void *run_restless(void *context)
{
    struct names *names = context;
    bool warm;
    bool going = rest(names, FOREVER, true);
    while (going && run_pass(names, false, &warm) != -EROFS)
        going = rest(names, RESTLESS_PAUSE_MS, false);
    return NULL;
}

static void *run(void *context)
{
    struct names *names = context;
    const uint64_t half_life = names->options.half_life_ms;
    const uint64_t interval = divide_up(half_life, PASSES_PER_HALF_LIFE);
    uint64_t linger = FOREVER;
    uint64_t pause = interval;
    while (rest(names, linger, true) && rest(names, pause, false)) {
        bool stirred = __atomic_exchange_n(&names->stirred, false, __ATOMIC_RELAXED);
        bool warm = false;
        uint64_t began = thread_cpu_us();
        int moves = run_pass(names, false, &warm);
        if (moves == -EROFS)
            break;
        pause = MAX(interval, (thread_cpu_us() - began) * REST_PER_WORK / 1000);
        if (stirred || moves > 0)
            linger = 0;
        else
            linger = warm ? MIN(2 * linger + interval, 2 * half_life) : FOREVER;
    }
    return NULL;
}

int sans_start(struct names *names)
{
    const struct names_options *options = &names->options;
    pthread_condattr_t attributes;
    pthread_condattr_init(&attributes);
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
    pthread_cond_init(&names->wake, &attributes);
    pthread_condattr_destroy(&attributes);
    pthread_mutex_init(&names->wake_lock, NULL);
    pthread_mutex_init(&names->pass_lock, NULL);
    if (options->sans_off || options->observer || options->multi_level ||
        names->store->pool->options.inspect)
        return 0;
    TRY(thread_start(&names->thread, "adapt-sans", options->restless ? run_restless : run, names));
    names->has_thread = true;
    return 0;
}

void sans_stop(struct names *names)
{
    pthread_mutex_lock(&names->wake_lock);
    POKE(names->stopping, true);
    pthread_cond_signal(&names->wake);
    pthread_mutex_unlock(&names->wake_lock);
    if (names->has_thread)
        pthread_join(names->thread, NULL);
    pthread_cond_destroy(&names->wake);
    pthread_mutex_destroy(&names->wake_lock);
    pthread_mutex_destroy(&names->pass_lock);
}
