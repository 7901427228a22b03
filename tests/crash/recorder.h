/* Watches the engine at work on a canvas, and writes down what it did to the medium, in order. */
#ifndef ADAPT_TESTS_RECORDER_H
#define ADAPT_TESTS_RECORDER_H

#include "shadow.h"

#define SECTOR ((uint64_t)512)

enum event_kind {
    EVENT_STORE,   /* the unit at `at` was seen to hold the bytes at `value` in trace.contents */
    EVENT_RESIZE,  /* the file was seen to have the size `value` */
    EVENT_FLUSH,   /* of `value` bytes from `at` */
    EVENT_BARRIER, /* with the pool_point `value` */
    EVENT_PAUSE,   /* all stores so far have been seen, so the process can be killed here */
    EVENT_STEP_BEGIN,
    EVENT_STEP_END,
    EVENT_SYNC_END,
    EVENT_FINISH,
};

struct event {
    enum event_kind kind;
    unsigned thread;
    uint64_t at;
    uint64_t value;
};

struct trace {
    enum pool_medium medium;
    uint64_t unit; /* what the medium writes in one piece: a cache line or a sector */
    struct vec events;
    struct vec contents;
};

static inline const struct event *trace_event(const struct trace *trace, size_t index)
{
    return (const struct event *)trace->events.items + index;
}

void trace_free(struct trace *trace);

/* A simulator that makes barriers cost nothing, and records nothing. */
struct pool_simulator idle_simulator(const struct canvas *canvas, enum pool_medium medium,
                                     uint8_t boot);

/*
 * Paints `start` on the canvas and turns `simulator` into one that records. `seen` is scratch
 * space, and holds the final bytes afterwards.
 */
struct crash_run *recorder_start(struct pool_simulator *simulator, struct canvas *canvas,
                                 const struct shadow *start, struct shadow *seen);
struct trace recorder_finish(struct crash_run *run);

#endif
