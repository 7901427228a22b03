/*
 * The checker: runs every layer's own checks over one pool, and then the allocator's audit, which
 * compares the space that the layers claim with the map. It goes on past damage.
 *
 * Each finding is one line sent to `report`, and is counted in report->problems. A call that gives
 * 0 has run to its end, whatever it found; the pool is sound if it also counted no problem.
 *
 * Locking: none of its own. Nothing else may change the file system during a check.
 */
#ifndef ADAPT_CHECK_H
#define ADAPT_CHECK_H

#include "alloc.h"

struct fs;

/* What a check saw on its way. */
struct check_summary {
    char label[POOL_LABEL_MAX + 1];
    uint64_t files; /* inodes of every type but directories */
    uint64_t directories;
    uint64_t unlinked; /* of both, those with no name, which the next mount frees */
    uint64_t size;     /* 0 if the pool could not be opened */
    uint64_t used;
    uint64_t recovered_records; /* replayed when the pool was opened */
    bool was_clean;             /* whether its last owner had closed it */
};

/* Checks an open file system, after checkpointing its journal. `summary` may be NULL. */
int check_fs(struct fs *fs, struct report *report, struct check_summary *summary) MUST_CHECK;

/* For repair: the layers' own checks alone, which leave their claims in `audit`. */
int check_claims(struct fs *fs, struct audit *audit, struct report *report) MUST_CHECK;

/*
 * Checks the pool at `path` as recovery would leave it, without changing a byte. A pool too damaged
 * to open counts as a problem. Fails, saying why in `error`, if the file is missing, is not a pool,
 * is in use or has a format that this build does not know.
 */
int check_pool(const char *path, struct report *report, struct check_summary *summary,
               struct error *error) MUST_CHECK;

#endif
