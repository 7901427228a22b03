/*
 * The power-cut simulator. It knows nothing of what a pool holds, so any layer can use it; tests of
 * the file system use script.h, which is built on it.
 *
 * A rig holds a base pool. crash_explore runs a workload on a copy of the base and records what the
 * engine stores, flushes and fences. It then builds the images that a crash at each barrier could
 * leave, and hands each to the workload's `verify`. docs/crash-testing.md has the method.
 *
 *     struct crash_rig *rig = crash_rig_new(POOL_DAX, seed);
 *     struct crash_pool base = crash_base(rig);
 *     ...make a pool at base.path with base.recipe and base.options, fill it and close it...
 *     crash_expect_sound(rig, &workload, &(struct crash_plan){.images_per_point = 8});
 *     crash_rig_free(rig);
 */
#ifndef ADAPT_TESTS_CRASH_H
#define ADAPT_TESTS_CRASH_H

#include "alloc.h"

#define CRASH_THREADS 2
#define CRASH_POOL_MAX (64 * MIB) /* the most that a workload may grow its pool to */

struct crash_rig;
struct crash_run;

/* A pool behind the simulator. The options ask for a manual journal. */
struct crash_pool {
    const char *path;
    struct store_options options;
    struct pool_recipe recipe; /* for the base only */
};

/* What the promise allows: the effect of each thread's first n steps, for least <= n <= most. */
struct crash_window {
    unsigned least[CRASH_THREADS];
    unsigned most[CRASH_THREADS];
    bool torn_overwrites; /* on `file`: overwrites by the steps in between may be there in part */
};

struct crash_workload {
    const char *name;
    void *context;
    /*
     * Opens the pool, takes steps and ends with a close, or with a drop to leave the journal live.
     * It is called twice: a rehearsal finds the free pages that it will use, which get junk.
     */
    void (*run)(void *context, struct crash_run *run, const struct crash_pool *pool);
    /* Opens an image, checks it, changes it and closes or drops it. Negative for a violation. */
    int (*verify)(void *context, const struct crash_pool *image, const struct crash_window *window,
                  struct error *why);
    /* Opens an image and drops it. May be NULL, for no crashes during recovery. */
    int (*recover)(void *context, const struct crash_pool *image, struct error *why);
};

/* For `run`. Each all-or-nothing call is one step; `thread` is below CRASH_THREADS. */
void crash_step_begin(struct crash_run *run, unsigned thread);
void crash_step_end(struct crash_run *run, unsigned thread);
/* In place of crash_step_end, for a step that makes durable all that had returned when it began. */
void crash_sync_end(struct crash_run *run, unsigned thread);
/* While on, a thread at a barrier waits briefly for the other, so that their commits overlap. */
void crash_interleave(struct crash_run *run, bool on);

struct crash_plan {
    unsigned images_per_point; /* at most; the extremes come first, then seeded subsets */
    unsigned skip_steps;       /* no crashes until this many steps have ended */
    unsigned points_max;       /* a seeded sample of about this many crash points; 0 for all */
    unsigned recrash_every;    /* crash the recovery of one image in this many; 0 for none */
    unsigned dropped;          /* bits 1 << pool_point: barriers that are made to order nothing */
};

struct crash_totals {
    uint64_t points;
    uint64_t images;   /* verified */
    uint64_t distinct; /* of those, by a hash of every byte and the kind of crash */
    uint64_t kills;    /* of the distinct ones, left by a killed process */
    uint64_t in_recovery;
};

/* `medium` is POOL_DAX or POOL_FILE. The seed fixes the pool's own seed and the choice of images.
 */
struct crash_rig *crash_rig_new(enum pool_medium medium, uint64_t seed);
void crash_rig_free(struct crash_rig *rig);

/* Where to make the base, which is taken as wholly durable. Calling it again starts a new base. */
struct crash_pool crash_base(struct crash_rig *rig);

/* A new copy of the base, for tests of other faults than crashes. It replaces the last one. */
struct crash_pool crash_copy(struct crash_rig *rig);

/* Makes that copy, with whatever has been done to it, the base. */
void crash_adopt_copy(struct crash_rig *rig);

/* Stops at the first violation, describes it in `why` and returns false. */
bool crash_explore(struct crash_rig *rig, const struct crash_workload *workload,
                   const struct crash_plan *plan, struct error *why);
/* The same, but a violation fails the running cmocka test. */
void crash_expect_sound(struct crash_rig *rig, const struct crash_workload *workload,
                        const struct crash_plan *plan);

struct crash_totals crash_totals(const struct crash_rig *rig);

/* Picks by the environment: the second under CI=true, and the third under ADAPT_LONG=1. */
unsigned crash_effort(unsigned usual, unsigned in_ci, unsigned in_long_run);
/* ADAPT_CRASH_SEED, or 1. */
uint64_t crash_seed(void);

/* Two rows of a table of cmocka tests. The test learns which it is from crash_medium. */
/* clang-format off */
#define ON_BOTH_MEDIA(test) \
    {#test "_on_dax", test, NULL, NULL, (void *)POOL_DAX}, \
    {#test "_on_file", test, NULL, NULL, (void *)POOL_FILE}
/* clang-format on */

static inline enum pool_medium crash_medium(void **state)
{
    return (enum pool_medium)(uintptr_t)*state;
}

#endif
