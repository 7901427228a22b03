/* The operations of the services that adapt-ctl administers a mount with. */
#ifndef ADAPT_CONTROL_ADMIN_H
#define ADAPT_CONTROL_ADMIN_H

#include "control.h"

enum stats_operation {
    STATS_AS_JSON,      /* the reply is one JSON object */
    STATS_IS_READ_ONLY, /* the status is 1 if the daemon opened the pool read-only, and else 0 */
};

/*
 * CONTROL_GROW takes the new size as a uint64_t, and replies with the old and the new, as two.
 * CONTROL_REBALANCE takes nothing, and replies with the moves of its pass.
 */
struct rebalance_reply {
    uint64_t positive_splits;
    uint64_t negative_splits;
    uint64_t merges;
    uint64_t inherits;
    uint64_t areas;
};

/* CONTROL_WIPES takes nothing, and replies when every wipe that can be complete is. */
struct wipes_reply {
    uint64_t held; /* deleted files and leases that programs keep from being wiped */
};

#endif
