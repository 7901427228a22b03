/*
 * Crash workloads for the file system, as lists of operations (op.h). Every image must open, equal
 * a state of the model that the promise allows, pass the checker, and then take writes and deletes.
 *
 *     struct stage *stage = stage_new(POOL_DAX, seed, &options, OPS(MKDIR("d"), CREATE("d/f")));
 *     stage_expect_sound(stage, &(struct script){
 *         .ops = {OPS(APPEND("d/f", 100), RENAME("d", "e", 0), OP(CHECKPOINT))},
 *         .plan = {.images_per_point = 8}});
 *     stage_free(stage);
 */
#ifndef ADAPT_TESTS_SCRIPT_H
#define ADAPT_TESTS_SCRIPT_H

#include <fcntl.h>
#include <stdio.h>

#include "crash.h"
#include "driver.h"

/* A file of this name in the root is deleted to make room before an image is written to. */
#define STAGE_FILLER "filler"

struct script {
    /* The second list may be NULL. Each thread must leave alone the other's names and files. */
    const struct op *ops[CRASH_THREADS];
    struct crash_plan plan;
    bool may_fill_up;   /* an operation may give -ENOSPC, and must then change nothing */
    unsigned commit_ms; /* if not 0, the live run has background threads, and this timer */
    void *context;
    /* Sees the live file system after the last operation, to assert that the script did its job. */
    void (*finished)(void *context, struct fs *fs);
    /* A further check of each image, whose tree equals `state` and has no pending work. */
    int (*inspect)(void *context, struct fs *fs, const struct model *state, struct error *why);
};

/* A rig whose base is the result of `setup`, which must outlive it. Every script starts there. */
struct stage;

/* `options` may be NULL. It holds the layers' knobs; its store options are not used. */
struct stage *stage_new(enum pool_medium medium, uint64_t seed, const struct fs_options *options,
                        const struct op *setup);
void stage_free(struct stage *stage);
const struct model *stage_model(const struct stage *stage);
/* A driver, not yet open, for a new copy of the base: see crash_copy. */
struct driver stage_copy(struct stage *stage);
struct crash_totals stage_totals(const struct stage *stage);
/* How many operations of the last script gave -ENOSPC. */
unsigned stage_refusals(const struct stage *stage);

/* As crash_explore and crash_expect_sound. The script ends as a killed process would. */
bool stage_explore(struct stage *stage, const struct script *script, struct error *why);
void stage_expect_sound(struct stage *stage, const struct script *script);

#endif
