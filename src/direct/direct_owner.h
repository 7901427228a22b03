/* What the owner's side of the direct layer shares. */
#ifndef ADAPT_DIRECT_OWNER_H
#define ADAPT_DIRECT_OWNER_H

#include <sys/queue.h>

#include "direct_log.h"

#define LEASE_STRIPES 512U

enum lease_stage {
    STAGE_ASKED,   /* a write lease that is not in the pool yet */
    STAGE_ACTIVE,  /* the client may use it */
    STAGE_REVOKED, /* the client may not, but its log could not be folded yet */
    STAGE_ENDED,   /* out of the file's way; waits for the client to let go */
};

struct lease {
    LIST_ENTRY(lease) link;
    uint64_t id;
    struct direct_session *session; /* NULL once that has ended */
    enum lease_kind kind;
    enum lease_stage stage;
    snode_id file;
    uint64_t *word; /* on the board: of a read lease, or of the right to grow the file */

    snode_id snode;           /* 0 unless it is in the pool */
    struct lease_state state; /* as it is there */
    bool recovered;           /* from an earlier owner, so its gate may be out of date */
    bool bad;                 /* its log held something invalid */
    uint64_t folded_gate;     /* the gate at the last fold */
    uint64_t changed_at;      /* when a fold last found something */
    uint32_t announced;       /* the records folded when the kernel was last told the size */
    uint64_t spare_end;
    uint64_t supply_pages; /* of the next supply */
};

struct stripe {
    _Alignas(POOL_LINE) pthread_mutex_t mutex;
    LIST_HEAD(, lease) leases;
    /* All atomic. */
    unsigned claims;     /* the leases, and callers who need others to take the mutex */
    unsigned users;      /* between direct_enter and direct_leave */
    uint64_t written_at; /* when a write lease that may have grown its file last ended */
};

struct direct {
    struct stripe stripes[LEASE_STRIPES];
    struct fs *fs;
    struct direct_host host;
    uint64_t last_id;                /* atomic */
    struct direct_counters counters; /* atomic */

    pthread_mutex_t mutex; /* guards starting the board and the keeper */
    struct direct_board *board;
    int board_fd;
    struct keeper *keeper;
};

struct direct_session {
    struct direct *direct;
    uint64_t client;
};

#define COUNT(direct, counter, amount)                                                             \
    ((void)__atomic_fetch_add(&(direct)->counters.counter, (uint64_t)(amount), __ATOMIC_RELAXED))

static inline struct stripe *stripe_of(struct direct *direct, snode_id inode)
{
    return &direct->stripes[hash_mix(inode.v) % LEASE_STRIPES];
}

static inline struct journal *journal_of(const struct direct *direct)
{
    return direct->fs->store.journal;
}

static inline struct pool *pool_of(const struct direct *direct)
{
    return direct->fs->store.pool;
}

static inline struct lease_log *log_of(const struct direct *direct, const struct lease *lease)
{
    return (struct lease_log *)(pool_of(direct)->data + lease->state.log_at);
}

/* ---- table.c. The stripe's mutex is held for all that take a lease or a stripe. ---- */

struct lease *lease_add(struct direct *direct, struct direct_session *session, snode_id file,
                        enum lease_kind kind);
/* Ends the leases that stand in the way of a use, but for `keep`, which may be NULL. */
int stripe_make_way(struct direct *direct, snode_id file, enum direct_use use,
                    const struct lease *keep) MUST_CHECK;
/* Waits briefly for the uses that have entered. The stripe must have a claim. */
int stripe_drain(struct stripe *stripe) MUST_CHECK;
/* Ends a lease whose client will not store under it again, and frees it and all that it holds. */
int lease_release(struct direct *direct, struct lease *lease);
bool client_lives(struct direct *direct, uint64_t client);
/* direct_tend. Returns how many milliseconds may pass before the next round, or -1 for any. */
int leases_tend(struct direct *direct);

/* ---- lease.c: a lease's part in the pool ---- */

int lease_load_state(struct fs *fs, struct tx *tx, snode_id snode,
                     struct lease_state *state) MUST_CHECK;
int lease_store_state(struct fs *fs, struct tx *tx, snode_id snode,
                      struct lease_state *state) MUST_CHECK;
uint64_t boot_hash(const struct pool *pool);
int lease_create(struct direct *direct, struct lease *lease) MUST_CHECK;
int lease_unpin(struct direct *direct, struct lease *lease) MUST_CHECK;
int lease_drop_slots(struct direct *direct, struct lease *lease, uint64_t first,
                     uint64_t end) MUST_CHECK;
int lease_supply(struct direct *direct, struct lease *lease, uint64_t first,
                 uint64_t pages) MUST_CHECK;
/* Has the lease's log and spare space wiped when it gives them up. */
int lease_mark(struct direct *direct, const struct lease *lease) MUST_CHECK;
int lease_delete(struct direct *direct, struct lease *lease) MUST_CHECK;

/* ---- fold.c ---- */

/* Brings the file up to date with all that the client has committed. */
int lease_fold(struct direct *direct, struct lease *lease) MUST_CHECK;
/* Shuts the gate, folds, and frees the file. `quiet`: the client is known to store no more. */
int lease_close(struct direct *direct, struct lease *lease, bool quiet) MUST_CHECK;

/* ---- keeper.c ---- */

/* Makes the board and starts the thread, unless that is done. */
int keeper_start(struct direct *direct) MUST_CHECK;
void keeper_wake(struct direct *direct);
void keeper_stop(struct direct *direct);

#endif
