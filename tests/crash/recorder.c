#include "recorder.h"

#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define INTERLEAVE_WAIT_NS 1000000

struct crash_run {
    /* Held for each event, so no other thread gets past a barrier or a return meanwhile. */
    pthread_mutex_t lock;
    pthread_cond_t arrived;
    uint64_t arrivals;
    unsigned flushes; /* since the last barrier or step */
    bool interleave;
    struct canvas *canvas;
    struct shadow *seen;
    struct trace trace;
};

static _Thread_local unsigned this_thread;

void trace_free(struct trace *trace)
{
    vec_free(&trace->events);
    vec_free(&trace->contents);
}

static void add_event(struct crash_run *run, enum event_kind kind, uint64_t at, uint64_t value)
{
    struct event *event = vec_append(&run->trace.events, sizeof(*event), 1);
    REQUIRE(event != NULL);
    *event = (struct event){kind, this_thread, at, value};
}

static void observe_range(struct crash_run *run, uint64_t start, uint64_t end)
{
    uint64_t unit = run->trace.unit;
    for (uint64_t at = round_down(start, unit); at < end; at += unit) {
        if (memcmp(run->seen->bytes + at, run->canvas->bytes + at, unit) == 0)
            continue;
        add_event(run, EVENT_STORE, at, run->trace.contents.count);
        uint8_t *bytes = vec_append(&run->trace.contents, 1, unit);
        REQUIRE(bytes != NULL);
        memcpy(bytes, run->canvas->bytes + at, unit);
        shadow_store(run->seen, at, bytes, unit);
    }
}

/* Finds stores by comparing, so one that the engine never declared is found like any other. */
static void observe_all(struct crash_run *run)
{
    uint64_t size = canvas_survey(run->canvas);
    if (size != run->seen->size)
        add_event(run, EVENT_RESIZE, 0, size);
    run->seen->size = size;
    FOR_EACH_PAGE (at, &run->canvas->touched, size)
        if (memcmp(run->seen->bytes + at, run->canvas->bytes + at, POOL_PAGE) != 0)
            observe_range(run, at, at + POOL_PAGE);
}

static void on_flush(void *context, pool_off at, uint64_t length)
{
    struct crash_run *run = context;
    pthread_mutex_lock(&run->lock);
    observe_range(run, at.v, at.v + length);
    add_event(run, EVENT_FLUSH, at.v, length);
    /* On `file` few barriers fall inside a step. A long run of flushes gets ever fewer pauses. */
    if (run->trace.medium == POOL_FILE && __builtin_popcount(++run->flushes) == 1) {
        observe_all(run);
        add_event(run, EVENT_PAUSE, 0, 0);
    }
    pthread_mutex_unlock(&run->lock);
}

/* The wait is bounded, since the other thread may need a key that this one holds. */
static void let_other_thread_run(struct crash_run *run)
{
    uint64_t ticket = ++run->arrivals;
    pthread_cond_broadcast(&run->arrived);
    if (hash_mix(ticket + run->trace.events.count) % 3 == 0)
        return;
    uint64_t limit = monotonic_ns() + INTERLEAVE_WAIT_NS;
    struct timespec deadline = {(time_t)(limit / 1000000000), (long)(limit % 1000000000)};
    while (run->interleave && run->arrivals == ticket)
        if (pthread_cond_clockwait(&run->arrived, &run->lock, CLOCK_MONOTONIC, &deadline) != 0)
            break;
}

static int on_barrier(void *context, enum pool_point point)
{
    struct crash_run *run = context;
    pthread_mutex_lock(&run->lock);
    if (run->interleave)
        let_other_thread_run(run);
    observe_all(run);
    add_event(run, EVENT_BARRIER, 0, point);
    run->flushes = 0;
    pthread_mutex_unlock(&run->lock);
    return 0;
}

static void add_step_event(struct crash_run *run, unsigned thread, enum event_kind kind)
{
    REQUIRE(thread < CRASH_THREADS);
    this_thread = thread;
    pthread_mutex_lock(&run->lock);
    if (kind != EVENT_STEP_BEGIN)
        observe_all(run);
    add_event(run, kind, 0, 0);
    run->flushes = 0;
    pthread_mutex_unlock(&run->lock);
}

void crash_step_begin(struct crash_run *run, unsigned thread)
{
    add_step_event(run, thread, EVENT_STEP_BEGIN);
}

void crash_step_end(struct crash_run *run, unsigned thread)
{
    add_step_event(run, thread, EVENT_STEP_END);
}

void crash_sync_end(struct crash_run *run, unsigned thread)
{
    add_step_event(run, thread, EVENT_SYNC_END);
}

void crash_interleave(struct crash_run *run, bool on)
{
    pthread_mutex_lock(&run->lock);
    run->interleave = on;
    pthread_cond_broadcast(&run->arrived);
    pthread_mutex_unlock(&run->lock);
}

static void ignore_flush(void *context, pool_off at, uint64_t length)
{
    (void)context, (void)at, (void)length;
}

static int ignore_barrier(void *context, enum pool_point point)
{
    (void)context, (void)point;
    return 0;
}

struct pool_simulator idle_simulator(const struct canvas *canvas, enum pool_medium medium,
                                     uint8_t boot)
{
    return (struct pool_simulator){.medium = medium,
                                   .boot_id = {boot},
                                   .flush = ignore_flush,
                                   .barrier = ignore_barrier,
                                   .mapping = canvas->bytes,
                                   .mapping_size = CRASH_POOL_MAX};
}

struct crash_run *recorder_start(struct pool_simulator *simulator, struct canvas *canvas,
                                 const struct shadow *start, struct shadow *seen)
{
    struct crash_run *run = malloc(sizeof(*run));
    REQUIRE(run != NULL);
    *run = (struct crash_run){
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .arrived = PTHREAD_COND_INITIALIZER,
        .canvas = canvas,
        .seen = seen,
        .trace = {.medium = simulator->medium,
                  .unit = simulator->medium == POOL_FILE ? SECTOR : POOL_LINE},
    };
    canvas_paint(canvas, start);
    shadow_copy(seen, start);
    simulator->context = run;
    simulator->flush = on_flush;
    simulator->barrier = on_barrier;
    this_thread = 0;
    return run;
}

struct trace recorder_finish(struct crash_run *run)
{
    add_step_event(run, 0, EVENT_FINISH);
    struct trace trace = run->trace;
    free(run);
    return trace;
}
