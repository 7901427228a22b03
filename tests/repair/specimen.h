/* A pool with every kind of structure in it, for tests that damage copies of it. */
#ifndef ADAPT_TESTS_SPECIMEN_H
#define ADAPT_TESTS_SPECIMEN_H

#include "generator.h"
#include "repair.h"
#include "support.h"

#define SPECIMEN_ROOT "application" /* names an s-node with a chain of nodes and keyed values */
#define SPECIMEN_CHAIN 4
#define SPECIMEN_VALUES 6
#define SPECIMEN_SECRET "very-secret-name"

enum specimen_flag {
    SPECIMEN_KILLED = 1, /* the journal is live, with changes to names that start with "late" */
    SPECIMEN_FULL = 2,
};

/* What can be seen under one name. */
struct portrait {
    char path[600];
    struct fs_attr attr;
    uint64_t contents; /* hashes */
    uint64_t xattrs;
};

/* Bytes of metadata. */
struct part {
    uint64_t at;
    uint64_t size;
    enum space_kind kind;
    snode_id file; /* whose s-node or page table they are; or 0 */
};

struct specimen {
    struct crash_rig *rig;
    uint64_t seed;        /* the pool's */
    struct vec portraits; /* in the order of their paths */
    struct vec parts;     /* every page of metadata that is in use */
    struct vec vitals;    /* the parts without which a file's bytes cannot be found */
};

void specimen_make(struct specimen *specimen, enum pool_medium medium, uint64_t seed,
                   unsigned flags);
void specimen_free(struct specimen *specimen);
const struct portrait *specimen_portrait(const struct specimen *specimen, const char *path);

/* The bytes of a copy that crash_copy gave. */
static inline uint8_t *copy_bytes(const struct crash_pool *copy)
{
    return copy->options.pool.simulator->mapping;
}

/* Opens a copy, for inspection unless it is to be written to. NULL if it will not open. */
struct fs *copy_open(const struct crash_pool *copy, bool writable);
/* The number of problems that the checker finds, and the first of them. */
uint64_t copy_check(const struct crash_pool *copy, struct error *first);
/* Gives what repair_pool gives, and leaves its lines or its error in `said`. */
int copy_repair(const struct crash_pool *copy, bool accept_loss, struct error *said);

/* ---- portrait.c ---- */

int hash_contents(struct fs *fs, const struct fs_attr *attr, uint64_t *hash) MUST_CHECK;
/* Appends all that can be reached, in the order of paths, and gives the first error that it met. */
int portray_tree(struct fs *fs, struct vec *portraits) MUST_CHECK;
/* 0 if the copy shows just what the specimen did. */
int compare_tree(const struct specimen *specimen, const struct crash_pool *copy,
                 struct error *why) MUST_CHECK;

/* ---- exercise.c: what the programs do to a pool. On a damaged one any call may fail. ---- */

#define DUMP_WAYS 12
void exercise_dump(const struct crash_pool *copy, unsigned way);
/* Reads all, then makes, renames and deletes. Gives the first error. */
int exercise_mount(const struct crash_pool *copy);

#endif
