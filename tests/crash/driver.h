/* Carries operations out on the real file system, and compares that with a model. */
#ifndef ADAPT_TESTS_DRIVER_H
#define ADAPT_TESTS_DRIVER_H

#include "fs.h"
#include "model.h"

#define DRIVER_HANDLES 10 /* "#0" to "#9" */
#define DRIVER_WRITE_MAX (3 * MIB)

struct driver {
    const char *path;
    struct fs_options options;
    struct fs *fs; /* NULL while it is not open */
    snode_id handles[DRIVER_HANDLES];
};

/* Keeps the caller's knobs, and adds a clock that shows the stamp of each thread's operation. */
struct driver driver_for(const char *path, const struct fs_options *options);
int driver_open(struct driver *driver, struct error *error) MUST_CHECK;
int driver_apply(struct driver *driver, const struct op *op, uint64_t stamp) MUST_CHECK;
/* The same, and says what effect the call owned up to: all, none (OP_END) or an op_part. */
int driver_try(struct driver *driver, const struct op *op, uint64_t stamp,
               struct op *effect) MUST_CHECK;

/* Looks a path up from the root, taking no hold. */
int driver_find(struct fs *fs, const char *path, snode_id *inode) MUST_CHECK;

/* Runs the checker. Gives -EIO and its first finding, or the number of inodes without a name. */
int driver_check(struct fs *fs, struct error *why) MUST_CHECK;

struct leeway {
    /* Each byte of a file may be as in any of these states. */
    const struct model *overwrites;
    size_t overwrite_count;
    bool directory_times; /* which depend on the order of the threads */
};

/* 0 if the tree equals the model. Otherwise negative, with the first difference in `why`. */
int driver_compare(struct fs *fs, const struct model *model, const struct leeway *leeway,
                   struct error *why) MUST_CHECK;

#endif
