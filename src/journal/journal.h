/*
 * Transactions: every change to a pool's metadata, and every consistent read of it.
 *
 * A transaction gathers its stores in DRAM and reads its own writes. Commit has three phases:
 * (1) new data becomes durable; (2) one checksummed record on the thread's lane becomes durable,
 * which is the commit point; (3) the stores are applied in place. A checkpoint later makes the
 * applied stores durable, retires their records and releases the space that they freed. On `file`
 * the same phases run for a whole group, at journal_sync or on a timer.
 *
 * Invariants
 *  J1. Nothing durable points to data that is not durable.
 *  J2. Nothing changes in place on the medium before its record is durable.
 *  J3. Records are numbered while their locks are held, and are replayed in that order. Replaying
 *      all records that are not retired, any number of times, gives the committed state.
 *  J4. Freed space is reused only after the record that freed it is retired and an RCU grace period
 *      has passed. So no old record lands on new contents, and no reader sees space change hands.
 *  J5. Bytes that a live record covers change only through the journal. Whoever wants to store to
 *      allocated space directly calls journal_checkpoint first.
 *  J6. The record of a secret transaction is wiped before its place in the lane is reused, and the
 *      mark says that there may be such a record before one is written.
 *
 * Locking
 *  Every piece of metadata is guarded by a key, and a transaction calls tx_lock on the key before
 * it touches the piece. Keys may be taken in any order. A transaction that would have to wait out
 * of order gets TX_RETRY, and its next attempt takes all the keys that it wanted in order, so there
 *  is no deadlock. A reading transaction takes no lock: it notes each key's version and runs again
 *  if one has changed. Hence the body of a transaction
 *   - may run several times, and has no effect outside the transaction except through tx_defer;
 *   - may see bytes that belong to different moments, and so treats them as it treats damage: it
 *     checks them, bounds its loops and returns tx_damage. The result counts only if it was valid;
 *   - passes every error up. After an error from a tx_ call the transaction cannot commit.
 *
 *  The order of all locks in the project: locks of the layers above, keys, the checkpoint mutex,
 *  lanes in rising order, the allocator's stashes, the allocator's heap. A thread starts no
 *  transaction inside a writing one.
 */
#ifndef ADAPT_JOURNAL_H
#define ADAPT_JOURNAL_H

#include "pool.h"
#include "tx_state.h"

/* ---- Running a transaction ---- */

/* Never leaves TX_READ or TX_WRITE. */
#define TX_RETRY (-ERESTART)

/*
 * Evaluate `body`, an int expression that uses `struct tx *name`, until it has run undisturbed, and
 * give its value. TX_WRITE commits if that is not negative, and otherwise changes nothing.
 *
 *     int result = TX_WRITE(journal, tx, rename_in(tx, from, to));
 *
 * On -ENOSPC, TX_WRITE waits for space that is being released and tries again, unless the thread
 * is inside an RCU section.
 */
#define TX_READ(journal, name, body) TX_RUN_(journal, TX_READING, name, body)
#define TX_WRITE(journal, name, body) TX_RUN_(journal, TX_WRITING, name, body)

#define TX_RUN_(journal, mode, name, body)                                                         \
    __extension__({                                                                                \
        struct tx tx_state_;                                                                       \
        struct tx *const name = &tx_state_;                                                        \
        int tx_result_;                                                                            \
        tx_begin(name, (journal), (mode));                                                         \
        do                                                                                         \
            tx_result_ = (body);                                                                   \
        while (tx_again(name, &tx_result_));                                                       \
        tx_result_;                                                                                \
    })

/* The parts of those macros. A `struct tx` must not move between the two calls. */
void tx_begin(struct tx *tx, struct journal *journal, enum tx_mode mode);
/* True: run the body again. False: the transaction has ended, with the outcome in `result`. */
bool tx_again(struct tx *tx, int *result);
/* Ends a transaction with no effect, in place of tx_again or after it has returned true. */
void tx_abandon(struct tx *tx);

/* Nesting. Undoing keeps the locks, and clears any error but TX_RETRY. */
void tx_nest(struct tx *tx, struct tx_savepoint *savepoint);
void tx_unnest(struct tx *tx, const struct tx_savepoint *savepoint, bool keep);

/* ---- Keys ---- */

enum tx_key_space {
    KEY_SNODE = 1,
    KEY_SNODE_TABLE,
    KEY_NODE,
    KEY_EDGES,
    KEY_TODO,
    KEY_AREA,
    KEY_AREA_TABLE,
    KEY_RENAME,
    KEY_ANCHOR,
};

/* Locks the key in a writing transaction, and is tx_watch in a reading one. Cheap to repeat. */
int tx_lock(struct tx *tx, enum tx_key_space space, uint64_t id) MUST_CHECK;

/* For what is only read: takes no lock, but runs the transaction again if the key has changed. */
int tx_watch(struct tx *tx, enum tx_key_space space, uint64_t id) MUST_CHECK;

/* Also gives the key's version, which every commit that holds the key changes: for caches. */
int tx_watch_version(struct tx *tx, enum tx_key_space space, uint64_t id,
                     uint32_t *version) MUST_CHECK;

/* A hint that the key is about to be taken. */
void journal_prefetch_key(const struct journal *journal, enum tx_key_space space, uint64_t id);

/* TX_RETRY if something watched has changed; 0 means that all read so far is consistent. */
int tx_validate(struct tx *tx) MUST_CHECK;

/* ---- Metadata. `what` names the structure in the log if it is damaged (-EIO). ---- */

/* Sealed units (pool_format.h). tx_store fills in the seal; a unit is always stored whole. */
int tx_load(struct tx *tx, pool_off at, void *unit, size_t size, const char *what) MUST_CHECK;
int tx_store(struct tx *tx, pool_off at, void *unit, size_t size) MUST_CHECK;

/* Checked words (pool_format.h). One word can be read without its key, as it is never torn. */
int tx_load_word(struct tx *tx, pool_off at, uint64_t *value, const char *what) MUST_CHECK;
int tx_store_word(struct tx *tx, pool_off at, uint64_t value) MUST_CHECK;

/* Plain bytes, at any alignment. One key must guard the whole of each aligned 8-byte word. */
int tx_load_bytes(struct tx *tx, pool_off at, void *out, size_t size) MUST_CHECK;
int tx_store_bytes(struct tx *tx, pool_off at, const void *from, size_t size) MUST_CHECK;

/* The bytes in place; NULL if they are outside the pool or this transaction has stored to them. */
const void *tx_peek(struct tx *tx, pool_off at, size_t size);

/*
 * Phase 1 for metadata: writes straight into space that this transaction allocated and has not yet
 * stored to, bypassing the journal. `from` may be NULL for zeros. Costs the commit one more fence.
 */
int tx_fill(struct tx *tx, pool_off at, const void *from, size_t size) MUST_CHECK;
/* Whether the transaction is so large that filling beats storing even for single lines. */
bool tx_prefers_fills(const struct tx *tx);

/* Notes that a structure has a bad shape, to be logged if the read proves valid. Returns -EIO. */
int tx_damage(struct tx *tx, pool_off at, const char *what, const char *why);

/* ---- File data, which is read through pool->data and is not seen by the loads above ---- */

/*
 * Phase 1 for data: writes at once, or zeros if `from` is NULL, and is not undone. For space that
 * nothing visible points to yet, and for overwrites on `file`. Mind J5.
 */
int tx_fill_data(struct tx *tx, pool_off at, const void *from, size_t size) MUST_CHECK;

/*
 * An atomic overwrite: the bytes go into the record and land in place at commit. `from` must stay
 * valid until then, and may be NULL for zeros. Not for `file` pools.
 */
int tx_store_data(struct tx *tx, pool_off at, const void *from, size_t size) MUST_CHECK;

/* ---- Secure deletion ---- */

/* Makes this attempt secret: its record is wiped, and so is space that it fills and gives back. */
static inline void tx_keep_secret(struct tx *tx)
{
    tx->secret = tx->mode == TX_WRITING;
}

static inline bool tx_is_secret(const struct tx *tx)
{
    return tx->secret;
}

/* For something that becomes a secret: every older record is wiped together with this one. */
static inline void tx_disown_past(struct tx *tx)
{
    tx->secret = tx->disowns_past = true;
}

/*
 * Stores zeros, and makes the transaction secret. The old bytes are wiped on the medium before its
 * stores stay there, so it may use the range again. Every reader of the range must hold its key.
 */
int tx_wipe(struct tx *tx, pool_off at, uint64_t size) MUST_CHECK;

/* ---- DRAM state that follows the pool ---- */

/*
 * Calls `run` once when this attempt ends, with the keys still held. After a commit the calls come
 * in order, before any reader can see the commit; otherwise in reverse. `run` is brief, and starts
 * no transaction. If tx_defer fails, `run` is not called.
 */
int tx_defer(struct tx *tx, tx_deferred_fn *run, void *context, uint64_t value) MUST_CHECK;

/* False if the pool has failed, or is open for inspection without private commits. */
bool tx_may_write(const struct tx *tx);

/* Lets this transaction use the space held back so that a full pool can still delete. */
static inline void tx_use_reserve(struct tx *tx)
{
    tx->may_use_reserve = true;
}

/* The thread's lane, below POOL_LANES_MAX: an index for state that is kept apart by thread. */
unsigned tx_lane(struct tx *tx);

/* ---- The journal ---- */

/*
 * The allocator, as the journal sees it. A transaction carries its allocations and frees as notes,
 * which reach the persistent map only at a checkpoint or in recovery.
 */
struct journal_space {
    void *context;
    /* The transaction that held this note has committed, or never will. */
    void (*ended)(void *context, const struct tx_note *note, bool committed);
    /* Applies a note to the map. Must be idempotent, and check the note. */
    int (*replay)(void *context, const struct tx_note *note);
    /* Flushes all that `replay` has changed. */
    int (*settle)(void *context);
    /* The notes replayed so far are retired. */
    void (*retired)(void *context);
    /* Waits for readers and makes retired frees reusable. */
    void (*release)(void *context);
    /* Gives up what is held back for speed. False if trying again after -ENOSPC is pointless. */
    bool (*scavenge)(void *context);
    /* Lends up to `*size` bytes until the transaction's record is retired. */
    int (*lend)(void *context, struct tx *tx, pool_off *at, uint64_t *size);
    /* Wipes what a secret transaction has taken and will not commit. `ended` follows. */
    void (*abandoned)(void *context, const struct tx_note *notes, size_t count);
    /* Wipes and frees some or all released space that needs it. 1 if a checkpoint may gain by it.
     */
    int (*wipe)(void *context, bool all);
};

int tx_note(struct tx *tx, const struct tx_note *note) MUST_CHECK;

struct journal_record_info {
    unsigned lane;
    uint64_t sequence;
    uint64_t bytes;
    uint64_t stores;
    uint64_t notes;
};

struct journal_options {
    unsigned commit_ms; /* on `file`, the age by which a commit is durable; 0 for 5 seconds */
    bool manual;        /* start no thread: checkpoints happen only on demand */
    bool salvage;       /* for the checker: go on past a damaged mark or record */
    /* For the inspector: told of each record that recovery replays, lane by lane. May be NULL. */
    void (*recovered)(void *context, const struct journal_record_info *record);
    void *recovered_context;
};

int journal_format(struct pool *pool);
/* Recovers. In a pool opened for inspection that happens in private, and commits give -EROFS. */
int journal_open(struct pool *pool, const struct journal_space *space,
                 const struct journal_options *options, struct journal **out, struct error *error);
/* Checkpoints and marks the pool clean. Frees the journal whatever it returns. */
int journal_close(struct journal *journal);
/* Frees the journal and leaves the pool as a killed process would. */
void journal_drop(struct journal *journal);

/*
 * Reading from another process, on `dax` and `memory`. The owner passes on the descriptor, which
 * shows its keys' versions and allows no more. An attached journal serves TX_READ alone, gives
 * -EAGAIN where it would have to wait, and ends with journal_drop.
 */
int journal_keys_fd(const struct journal *journal);
int journal_attach(struct pool *pool, int keys_fd, struct journal **out);

/*
 * In a pool opened for inspection, lets one thread's commits change the private view, so that the
 * layers above can run their own recovery as the journal has run its.
 */
void journal_allow_private_commits(struct journal *journal, bool allow);

/* Makes every commit that has returned durable. Free on `dax` and `memory`. */
int journal_sync(struct journal *journal);
/* Retires every commit that has returned. */
int journal_checkpoint(struct journal *journal);
/* Checkpoints, wipes, and makes freed space reusable. Outside transactions and RCU sections. */
int journal_reclaim(struct journal *journal);
/* Asks the background thread to do that soon. */
void journal_hurry(struct journal *journal);

/* On `file`: about how much the private view has copied, and the amount at which it is trimmed. */
uint64_t journal_private_bytes(const struct journal *journal);
void journal_limit_private(struct journal *journal, uint64_t bytes);

/* Checkpoints and holds all commits back until journal_thaw. Readers go on. */
int journal_freeze(struct journal *journal);
void journal_thaw(struct journal *journal);

struct journal_stats {
    uint64_t commits;
    uint64_t record_bytes;
    uint64_t retries;
    uint64_t checkpoints;
    uint64_t last_sequence;
    uint64_t retired_sequence;
    uint64_t live_bytes;        /* in records that are not retired */
    uint64_t damage_seen;       /* reads that met a damaged structure */
    uint64_t recovered_records; /* replayed when the pool was opened */
    uint64_t secret_commits;    /* whose records are not yet wiped */
    uint64_t wiped_bytes;       /* of the lanes */
    bool secrets_left;          /* on inspection: the next owner will wipe the lanes */
    bool was_clean;             /* whether its last owner had closed it */
    bool salvaged;              /* whether opening it met a damaged mark or record */
};
void journal_stats(struct journal *journal, struct journal_stats *stats);

struct journal_lane_info {
    pool_off at;
    uint64_t size;
    uint64_t live_bytes;
    uint64_t live_records;
};
/* `number` is below the superblock's lane_count. */
void journal_lane_info(struct journal *journal, unsigned number, struct journal_lane_info *info);

#endif
