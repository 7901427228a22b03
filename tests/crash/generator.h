/* Where scripts come from: a small tree with a list of operations on it, and seeded chance. */
#ifndef ADAPT_TESTS_GENERATOR_H
#define ADAPT_TESTS_GENERATOR_H

#include "script.h"

/* Knobs with which a few operations split areas and buckets, swap pages and work in steps. */
extern const struct fs_options eager_options;

extern const struct op *const small_tree;
/* Each is allowed on the small tree, or after one other. */
extern const struct op *const small_tree_ops;

/* Owns the lists and the paths that it gives out. */
struct generator {
    uint64_t seed;
    uint64_t draws;
    struct vec allocations;
};

enum generate_flag {
    GENERATE_TREE_ONLY = 1 << 0, /* for a set-up: mostly new names, and no handles or syncs */
    GENERATE_RESTARTS = 1 << 1,  /* kills and remounts too */
    GENERATE_GREEDY = 1 << 2,    /* large writes, to run out of space */
};

/*
 * Gives `count` operations that `start` allows one after the other. Each thread has names of its
 * own, in its own directories and in the root, so lists for different threads commute.
 */
const struct op *generate_ops(struct generator *generator, const struct model *start,
                              unsigned thread, unsigned count, unsigned flags);
/* A random tree with names of both threads. */
const struct op *generate_tree(struct generator *generator, unsigned count);
/* A list with the operations of both. */
const struct op *generate_join(struct generator *generator, const struct op *first,
                               const struct op *second);
const char *generate_path(struct generator *generator, const char *format, ...) PRINTF_LIKE(2, 3);
void generator_free(struct generator *generator);

/* An OP_CALL that takes, for the file `path`, all the available space but `size` bytes. */
int fill_pool(struct fs *fs, const struct op *op);
#define FILL_POOL(left)                                                                            \
    CREATE(STAGE_FILLER), CALL(fill_pool, .path = STAGE_FILLER, .size = (left)),                   \
        OP(TOUCH, .path = STAGE_FILLER)

/* An OP_CALL that commits a record with `size` bytes of stores to space that it also frees. */
int pad_journal(struct fs *fs, const struct op *op);
#define PAD_JOURNAL(bytes) CALL(pad_journal, .size = (bytes))

#endif
