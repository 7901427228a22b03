/* The roster: which workers are on duty, and the watchdog that replaces those that block. */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "workers.h"

#define WATCH_US 4000
#define STOP_RETRY_NS 2000000
/* Beyond one for each processor, workers only stand in for those that wait, mostly for a sync. */
#define STAND_INS 14

/* ---- Calling workers in. All of these run under the mutex. ---- */

static int start_worker(struct workers *workers)
{
    struct worker *worker;

    if (workers->count == workers->limit || workers->stopping)
        return -EBUSY;
    TRY(worker_create(workers, &worker));
    int result = thread_start(&worker->thread, "worker", worker_run, worker);
    if (result < 0)
        worker_free(worker);
    else
        workers->all[workers->count++] = worker;
    return result;
}

/* The earliest that is parked, as its memory is the most likely to be in a cache. */
static int call_one_in(struct workers *workers)
{
    unsigned i = 0;

    while (i < workers->count && !workers->all[i]->parked)
        i++;
    if (i < workers->count) {
        workers->all[i]->parked = false;
        pthread_cond_signal(&workers->all[i]->called);
    } else {
        TRY(start_worker(workers));
    }
    ATOMIC_SET(workers->on_duty, workers->on_duty + 1);
    return 0;
}

static void meet_demand(struct workers *workers)
{
    while (workers->on_duty < ATOMIC_GET(workers->demand.wanted) && call_one_in(workers) == 0)
        workers->hand_overs++;
}

/* Takes the worker off duty, if it is still at that task. */
static void relieve(struct worker *worker, uint64_t task)
{
    struct workers *workers = worker->workers;

    if (task == 0 || (task & TASK_BLOCKED) ||
        !__atomic_compare_exchange_n(&worker->task, &task, task | TASK_BLOCKED, false,
                                     __ATOMIC_RELAXED, __ATOMIC_RELAXED))
        return;
    ATOMIC_SET(workers->on_duty, workers->on_duty - 1);
    meet_demand(workers);
}

static void park(struct worker *worker)
{
    struct workers *workers = worker->workers;

    ATOMIC_SET(workers->on_duty, workers->on_duty - 1);
    worker->parked = true;
    while (worker->parked && !workers->stopping)
        pthread_cond_wait(&worker->called, &workers->mutex);
}

/* ---- What workers tell the roster ---- */

bool worker_will_block(struct worker *worker)
{
    struct workers *workers = worker->workers;

    pthread_mutex_lock(&workers->mutex);
    relieve(worker, ATOMIC_GET(worker->task));
    bool covered = workers->on_duty > 0;
    pthread_mutex_unlock(&workers->mutex);
    return covered;
}

void roster_begin_task(struct worker *worker)
{
    struct workers *workers = worker->workers;

    counter_add(&worker->served, 1);
    /* Either the watchdog sees this task before it sleeps, or this sees that it sleeps. */
    __atomic_store_n(&worker->task, 2 * counter_read(&worker->served), __ATOMIC_SEQ_CST);
    if (__atomic_load_n(&workers->watching, __ATOMIC_SEQ_CST))
        return;
    pthread_mutex_lock(&workers->mutex);
    __atomic_store_n(&workers->watching, true, __ATOMIC_SEQ_CST);
    pthread_cond_signal(&workers->watch);
    pthread_mutex_unlock(&workers->mutex);
}

void roster_end_task(struct worker *worker, uint64_t now)
{
    struct workers *workers = worker->workers;
    bool was_relieved = __atomic_exchange_n(&worker->task, 0, __ATOMIC_RELAXED) & TASK_BLOCKED;
    bool reviewed = demand_review(&workers->demand, now);

    if (!was_relieved && !reviewed &&
        ATOMIC_GET(workers->on_duty) <= ATOMIC_GET(workers->demand.wanted))
        return;
    pthread_mutex_lock(&workers->mutex);
    if (was_relieved)
        ATOMIC_SET(workers->on_duty, workers->on_duty + 1);
    if (workers->on_duty > ATOMIC_GET(workers->demand.wanted))
        park(worker);
    else
        meet_demand(workers);
    pthread_mutex_unlock(&workers->mutex);
}

/* ---- The watchdog ---- */

/* Relieves those who are at the task that they had last time. False if nothing is going on. */
static bool make_round(struct workers *workers)
{
    bool active = false;

    for (unsigned i = 0; i < workers->count; i++) {
        struct worker *worker = workers->all[i];
        uint64_t served = counter_read(&worker->served);

        if (served == worker->watched)
            relieve(worker, 2 * served);
        active |= served != worker->watched;
        worker->watched = served;
    }
    return active;
}

static bool any_task_is_unwatched(const struct workers *workers)
{
    for (unsigned i = 0; i < workers->count; i++) {
        uint64_t task = __atomic_load_n(&workers->all[i]->task, __ATOMIC_SEQ_CST);
        if (task != 0 && !(task & TASK_BLOCKED))
            return true;
    }
    return false;
}

static void *run_watchdog(void *argument)
{
    struct workers *workers = argument;

    pthread_mutex_lock(&workers->mutex);
    while (!workers->stopping) {
        if (!make_round(workers)) {
            __atomic_store_n(&workers->watching, false, __ATOMIC_SEQ_CST);
            if (any_task_is_unwatched(workers))
                __atomic_store_n(&workers->watching, true, __ATOMIC_SEQ_CST);
        }
        if (!workers->watching) {
            pthread_cond_wait(&workers->watch, &workers->mutex);
            continue;
        }
        pthread_mutex_unlock(&workers->mutex);
        usleep(WATCH_US);
        pthread_mutex_lock(&workers->mutex);
    }
    pthread_mutex_unlock(&workers->mutex);
    return NULL;
}

/* ---- Starting and stopping ---- */

static int create_roster(struct daemon *daemon)
{
    struct workers *workers = calloc(1, sizeof(*workers));

    if (!workers)
        return -ENOMEM;
    workers->daemon = daemon;
    demand_init(&workers->demand, daemon->options.poll_off);
    workers->limit = daemon->options.threads
                         ? daemon->options.threads
                         : MIN(workers->demand.processors + STAND_INS, DAEMON_THREADS_MAX);
    pthread_mutex_init(&workers->mutex, NULL);
    pthread_cond_init(&workers->watch, NULL);
    daemon->workers = workers;
    return 0;
}

static int answer_init(struct daemon *daemon)
{
    struct worker *greeter;

    TRY(create_roster(daemon));
    TRY(worker_create(daemon->workers, &greeter));
    int result = -pthread_setspecific(daemon->request_key, &greeter->request);
    if (result == 0)
        result = worker_serve_one(greeter);
    pthread_setspecific(daemon->request_key, NULL);
    worker_free(greeter);
    return result == 0 && fuse_session_exited(daemon->session) ? -EPROTO : result;
}

int workers_greet(struct daemon *daemon, struct error *error)
{
    int result = answer_init(daemon);

    if (result == -ENODEV)
        return error_set(error, result, "%s was unmounted before it was ready; mount it again",
                         ESCAPED(daemon->point));
    if (result < 0)
        return error_set(error, result,
                         "cannot agree on the FUSE protocol with the kernel: %s; use Linux 6.1 or "
                         "later",
                         strerror(-result));
    if (daemon->options.cache == CACHE_NONE && !daemon->maps_direct_files)
        daemon_log(daemon, LOG_WARNING,
                   "before Linux 6.6, shared mappings fail under cache=none; use cache=through for "
                   "programs that need them");
    return 0;
}

static void do_nothing(int number)
{
    (void)number;
}

int workers_start(struct daemon *daemon)
{
    struct workers *workers = daemon->workers;

    if (sigaction(WORKER_SIGNAL, &(struct sigaction){.sa_handler = do_nothing}, NULL) < 0)
        return -errno;
    TRY(thread_start(&workers->watchdog, "watchdog", run_watchdog, workers));
    workers->has_watchdog = true;
    pthread_mutex_lock(&workers->mutex);
    int result = call_one_in(workers);
    pthread_mutex_unlock(&workers->mutex);
    return result;
}

/* A signal can arrive just before the read that it was meant for, so it is sent until it works. */
static void join_worker(struct worker *worker)
{
    struct timespec deadline;

    do {
        pthread_kill(worker->thread, WORKER_SIGNAL);
        clock_gettime(CLOCK_REALTIME, &deadline);
        deadline.tv_nsec += STOP_RETRY_NS;
        deadline.tv_sec += deadline.tv_nsec / 1000000000;
        deadline.tv_nsec %= 1000000000;
    } while (pthread_timedjoin_np(worker->thread, NULL, &deadline) == ETIMEDOUT);
}

void workers_stop(struct daemon *daemon)
{
    struct workers *workers = daemon->workers;

    if (!workers)
        return;
    pthread_mutex_lock(&workers->mutex);
    ATOMIC_SET(workers->stopping, true);
    pthread_cond_signal(&workers->watch);
    for (unsigned i = 0; i < workers->count; i++)
        pthread_cond_signal(&workers->all[i]->called);
    pthread_mutex_unlock(&workers->mutex);

    if (workers->has_watchdog)
        pthread_join(workers->watchdog, NULL);
    for (unsigned i = 0; i < workers->count; i++)
        join_worker(workers->all[i]);
}

void workers_free(struct daemon *daemon)
{
    struct workers *workers = daemon->workers;

    if (!workers)
        return;
    for (unsigned i = 0; i < workers->count; i++)
        worker_free(workers->all[i]);
    demand_free(&workers->demand);
    pthread_cond_destroy(&workers->watch);
    pthread_mutex_destroy(&workers->mutex);
    free(workers);
    daemon->workers = NULL;
}

void workers_measure(struct daemon *daemon, struct meter *sum, struct worker_counters *counters)
{
    struct workers *workers = daemon->workers;

    pthread_mutex_lock(&workers->mutex);
    *counters = (struct worker_counters){
        .limit = workers->limit, .started = workers->count, .hand_overs = workers->hand_overs};
    pthread_mutex_unlock(&workers->mutex);
    for (unsigned i = 0; i < counters->started; i++) {
        meter_add(sum, &workers->all[i]->meter);
        counters->polled += counter_read(&workers->all[i]->polled);
        counters->slept += counter_read(&workers->all[i]->slept);
    }
}

uint64_t workers_count(struct daemon *daemon, unsigned opcode)
{
    struct workers *workers = daemon->workers;
    uint64_t count = 0;

    pthread_mutex_lock(&workers->mutex);
    for (unsigned i = 0; i < workers->count; i++)
        count += counter_read(&workers->all[i]->meter.rows[opcode].count);
    pthread_mutex_unlock(&workers->mutex);
    return count;
}
