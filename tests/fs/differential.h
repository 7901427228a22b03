/*
 * The differential test: the same seeded operations go to this layer and to a kernel file system,
 * and every result, every errno and the trees must agree.
 *
 * Both sides work through a table of open files and directories, as a kernel does through FUSE. So
 * operations also land on files that have lost their names and on directories that were removed.
 */
#ifndef ADAPT_TEST_FS_DIFFERENTIAL_H
#define ADAPT_TEST_FS_DIFFERENTIAL_H

#include "fixture.h"

/* Ends by emptying the pool, which must count holds and have 64 MiB. */
void differential_run(struct fixture *fixture, uint64_t seed, unsigned steps);

/* ---- Shared by the test's own files ---- */

#define HANDLES 12 /* of each kind; directory 0 is the root */
#define BYTES_MAX (5 * MIB)

struct handle {
    int fd; /* -1 if the handle is free */
    snode_id inode;
    bool is_tmpfile; /* and has never had a name */
};

struct twins {
    struct fixture *fixture;
    struct fs *fs;
    struct fs_caller caller;
    uint64_t chance;
    uint64_t seed;
    unsigned step;
    unsigned successes;
    const char *operation;
    struct handle directories[HANDLES], files[HANDLES];
    char *noise, *ours, *theirs; /* BYTES_MAX each */
};

/* `theirs` is as a system call returned it, with errno still set. True if both succeeded. */
bool same_result(struct twins *twins, int64_t ours, int64_t theirs);
void same_value(struct twins *twins, const char *what, int64_t ours, int64_t theirs);
void same_attributes(struct twins *twins, const struct fs_attr *ours, const struct stat *theirs);
void same_handle(struct twins *twins, const struct handle *handle);
void same_xattrs(struct twins *twins, const struct handle *handle);
void same_contents(struct twins *twins, const struct handle *file);
/* Compares the listings, and with `deep` all that is below. */
void same_directory(struct twins *twins, const struct handle *directory, bool deep);

#endif
