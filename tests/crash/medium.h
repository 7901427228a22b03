/*
 * The medium as a trace leaves it: the bytes that are durable, and for every unsettled unit each
 * value that it has held since it was last made durable. A crash keeps any one of them.
 */
#ifndef ADAPT_TESTS_MEDIUM_H
#define ADAPT_TESTS_MEDIUM_H

#include "recorder.h"

struct medium {
    const struct trace *trace;
    struct shadow durable;
    uint64_t durable_hash;
    struct vec unsettled;
    uint32_t *index;     /* for each unit of the pool, 1 + its place in `unsettled`, or 0 */
    size_t *earlier;     /* for each store event, the one before it in that unit, or NO_EVENT */
    size_t last_barrier; /* an event's number, as are all moments here */
    size_t now;
};

/* One crash image: the durable bytes with some units replaced. */
struct image {
    struct vec patches; /* an offset, then a unit's bytes */
    uint64_t hash;
    const char *choice; /* how its units were chosen, for messages */
};

enum {
    CHOICE_NOTHING,
    CHOICE_EVERYTHING,
    CHOICE_SEEDED,
};

void medium_init(struct medium *medium);
void medium_free(struct medium *medium);
void medium_start(struct medium *medium, const struct shadow *start, const struct trace *trace);
/* Takes in the events of the trace, in order. One that is left out has no effect. */
void medium_apply(struct medium *medium, size_t event);

/* Chooses what survives a crash now. */
void medium_choose(const struct medium *medium, unsigned choice, uint64_t seed,
                   struct image *image);
void medium_paint(const struct medium *medium, const struct image *image, struct canvas *canvas);
void medium_copy(const struct medium *medium, const struct image *image, struct shadow *shadow);

#endif
