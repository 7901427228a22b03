/*
 * The threads that serve the kernel. A round trip costs little but wake-ups, so as few workers as
 * possible are on duty, and the rest are parked where the kernel does not wake them:
 *
 *  - One is on duty for each thread that has been calling lately, up to the number of processors.
 *  - A worker whose request blocks is replaced: at once if its handler says so, and otherwise by a
 *    watchdog, which itself runs only while requests do.
 *  - While there are processors to spare, a worker polls briefly for the next request.
 *
 * workers.c keeps the roster, worker.c is one worker's loop, and demand.c measures the callers and
 * the machine.
 */
#ifndef ADAPT_WORKERS_H
#define ADAPT_WORKERS_H

#include <signal.h>

#include "request.h"

/* Gets a worker out of its read. */
#define WORKER_SIGNAL (SIGRTMIN + 1)

/* All fields that change are atomic. */
struct demand {
    unsigned processors; /* that the daemon may run on */
    unsigned online;
    int load_fd;
    bool poll_off;

    uint64_t window_began_ns;
    uint64_t callers; /* a bit for each thread ID seen in this window, modulo 64 */
    bool backlog;

    /* The verdict on the last window. */
    unsigned wanted;
    bool may_poll;
};

void demand_init(struct demand *demand, bool poll_off);
void demand_free(struct demand *demand);
void demand_note(struct demand *demand, const struct request *request);
/* Closes the window if it is over, and then returns true. */
bool demand_review(struct demand *demand, uint64_t now);

/* A worker's `task` is 0 between requests, and else an even number that differs for each. */
#define TASK_BLOCKED 1

struct worker {
    struct workers *workers;
    pthread_t thread;
    struct request request;
    void *buffer;
    bool owns_fd;
    bool nonblocking;

    uint64_t task;   /* atomic */
    uint64_t served; /* atomic, as are the next two */
    uint64_t polled;
    uint64_t slept;
    uint64_t watched; /* what the watchdog last saw in `served` */

    unsigned misses; /* polls in a row that found nothing */
    unsigned skips;  /* waits to do without polling, because of those */
    uint64_t idle_since_ns;
    uint64_t shy_until_ns; /* no polling until then, as another thread wanted the processor */

    /* Under the roster's mutex. */
    pthread_cond_t called;
    bool parked;

    struct meter meter;
};

struct workers {
    struct daemon *daemon;
    struct demand demand;
    unsigned limit;

    /* Changed under the mutex, and read atomically without it. */
    unsigned on_duty; /* neither parked nor blocked */
    bool watching;
    bool stopping;

    pthread_mutex_t mutex;
    pthread_cond_t watch;
    pthread_t watchdog;
    bool has_watchdog;
    uint64_t hand_overs;
    unsigned count;
    struct worker *all[DAEMON_THREADS_MAX];
};

/* ---- The roster, as a worker sees it ---- */

void roster_begin_task(struct worker *worker);
/* Parks the worker if too many are on duty, and calls others in if too few are. */
void roster_end_task(struct worker *worker, uint64_t now);

/* ---- One worker, as the roster sees it ---- */

int worker_create(struct workers *workers, struct worker **out);
void worker_free(struct worker *worker);
/* Waits for one request and serves it. -ENODEV: the kernel has let go. */
int worker_serve_one(struct worker *worker);
void *worker_run(void *argument);

#define ATOMIC_GET(field) __atomic_load_n(&(field), __ATOMIC_RELAXED)
#define ATOMIC_SET(field, value) __atomic_store_n(&(field), (value), __ATOMIC_RELAXED)

#endif
