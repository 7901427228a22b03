/*
 * Repair. It mends no index in place. It gathers the records that vouch for themselves (s-nodes,
 * nodes, edges, directory entries and runs of pages), and builds all that follows from them afresh:
 * the s-node table, the edge table, the areas, the page tables, every count and the allocator's
 * map. So it alone among the layers reads the structures of the others, with their verifiers.
 *
 * Invariants
 *  R1. File contents and nodes stay where they are, and inodes keep their numbers.
 *  R2. The new structures are drafted in a private view, and reach the pool only once the checker
 *      has passed them there.
 *  R3. They go to free space, and one transaction switches the anchors to them, so a repair that is
 *      cut off loses nothing. Only a pool without room for both has the old ones overwritten.
 *  R4. From its first write to its last, the superblocks forbid any other opening for writing.
 *
 * Locking: it owns the pool while it runs, and uses one thread.
 */
#ifndef ADAPT_REPAIR_H
#define ADAPT_REPAIR_H

#include "alloc.h"

struct repair_options {
    bool accept_loss; /* go ahead even if something that a user could see is lost, or guessed */
    const struct pool_simulator *simulator; /* may be NULL */
};

enum repair_outcome {
    REPAIR_DONE,
    REPAIR_WOULD_LOSE,
    REPAIR_IMPOSSIBLE,
};

/*
 * Gives a repair_outcome, and sends `changes` a line for each thing that it changed, or with
 * REPAIR_WOULD_LOSE would have. `error` explains REPAIR_IMPOSSIBLE and a negative errno.
 */
int repair_pool(const char *path, const struct repair_options *options, struct report *changes,
                struct error *error) MUST_CHECK;

#endif
