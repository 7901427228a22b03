/* What the files of the journal share. */
#ifndef ADAPT_JOURNAL_PRIVATE_H
#define ADAPT_JOURNAL_PRIVATE_H

#include <pthread.h>

#include "journal.h"
#include "journal_format.h"

#define STRIPES 16384U
#define PRIVATE_FILTER_BITS 65536U

/* Keys are hashed onto stripes. */
struct stripe {
    uint32_t lock;    /* a futex: 0 free, 1 held, 2 held with waiters */
    uint32_t version; /* odd while a commit is being applied */
    const struct tx *holder;
};

/* Positions in one lane. */
struct stretch {
    uint64_t from, to;
};

struct lane {
    _Alignas(64) pthread_mutex_t mutex; /* held from numbering a record until it is applied */
    uint64_t head;
    uint64_t tail;
    uint64_t *staging; /* RECORD_MAX bytes, in which a record is put together */
    uint64_t commits;
    uint64_t retired_commits;
    uint64_t record_bytes;
    struct stretch
        secrets;       /* from the first secret record to the last, since the last checkpoint */
    uint64_t blank_to; /* every record below this position has been wiped */
};

/* A point in the order of commits. */
struct cut {
    uint64_t heads[POOL_LANES_MAX];
    uint64_t commits[POOL_LANES_MAX];
    uint64_t sequence;
    /* For a checkpoint: what it has to wipe. */
    struct stretch secrets[POOL_LANES_MAX];
    uint64_t secret_commits;
};

struct journal {
    struct lane lanes[POOL_LANES_MAX];
    _Alignas(64) uint64_t sequence; /* the last one given out */

    _Alignas(64) struct pool *pool;
    struct stripe *stripes;
    int stripes_fd;
    bool attached; /* to the stripes of another process, which owns the pool */
    bool private_commits;
    bool has_lane_key;
    pthread_key_t lane_key;
    unsigned threads_seen;
    unsigned lane_count;
    uint64_t lane_size;
    uint64_t first_storable; /* stores go to the anchors, or from here up */
    uint64_t seed;           /* of this epoch's records */
    struct journal_space space;
    struct journal_options options;
    bool unsynced;       /* data has been written, perhaps with no record, since the last sync */
    bool has_secrets;    /* the mark says so, durably */
    bool past_is_secret; /* the next checkpoint wipes all that the lanes hold */

    _Alignas(64) pthread_mutex_t checkpoint_mutex;
    struct journal_mark mark; /* as last written */
    uint64_t synced_sequence; /* journal_sync has made all up to this one durable */
    struct journal_stats stats;
    uint64_t last_damage;
    uint64_t wiped_commits; /* of stats.secret_commits, which here counts them all */
    /* On `file`, an estimate of the pages that the private view has copied. */
    uint64_t private_filter[PRIVATE_FILTER_BITS / 64];
    uint64_t private_pages;
    uint64_t private_limit; /* in pages; 0 for the default */

    pthread_mutex_t wake_mutex;
    pthread_cond_t wake;
    pthread_t thread;
    uint64_t dirty_since;
    bool has_thread;
    bool stopping;
    bool dirty;   /* the timer is running */
    bool hurried; /* a checkpoint is wanted now */
};

static inline pool_off lane_offset(const struct journal *journal, unsigned lane, uint64_t position)
{
    return OFF(POOL_LANES_AT + lane * journal->lane_size + (position & (journal->lane_size - 1)));
}

static inline bool journal_may_store(const struct journal *journal, pool_off at, uint64_t size)
{
    if (at.v >= journal->first_storable)
        return pool_holds(journal->pool, at, size);
    return at.v >= POOL_ANCHORS_AT && size <= POOL_PAGE &&
           at.v + size <= POOL_ANCHORS_AT + POOL_PAGE;
}

static inline int tx_fail(struct tx *tx, int error)
{
    if (tx->error == 0 || error == TX_RETRY)
        tx->error = error;
    return error;
}

/* Word by word, so that a reader never sees a checked word torn. */
static inline void store_words(uint8_t *line, unsigned mask, const uint64_t words[static 8])
{
    for (; mask; mask &= mask - 1) {
        int word = __builtin_ctz(mask);
        __atomic_store_n((uint64_t *)line + word, words[word], __ATOMIC_RELEASE);
    }
}

/* keys.c */
int keys_open(struct journal *journal);
int keys_attach(struct journal *journal, int fd);
void keys_close(struct journal *journal);
bool keys_unchanged(const struct tx *tx, bool must_be_unlocked);
void keys_advance(struct tx *tx);
void keys_release(struct tx *tx);
void keys_retake(struct tx *tx);

/* overlay.c */
void overlay_rewind(struct tx *tx, size_t lines, size_t undo);
void overlay_clear(struct tx *tx);

/* commit.c */
int tx_commit(struct tx *tx);

/* record.c */
struct entry {
    enum entry_type type;
    pool_off at;
    uint64_t size;
    unsigned mask;     /* lines: which of `words` count */
    uint64_t words[8]; /* lines */
    const void *bytes; /* data and notes; NULL for zeros */
};
typedef int entry_fn(struct journal *journal, const struct entry *entry, void *context);

size_t record_size(const struct tx *tx);
void record_encode(const struct tx *tx, uint64_t *entries);
int record_spill(struct tx *tx, struct vec *references);
/* Checks the shape of each entry, and calls `visit` if it is not NULL. */
int record_walk(struct journal *journal, const struct record_head *head, entry_fn *visit,
                void *context);

/* lane.c */
struct lane_cursor {
    unsigned lane;
    uint64_t position; /* just past `record` */
    uint64_t end;
    bool skip_damage;
    bool skipped;
    const struct record_head *record; /* NULL at the end */
};
void lane_next(const struct journal *journal, struct lane_cursor *cursor);
int lanes_walk(struct journal *journal, const struct cut *cut, bool skip_damage, entry_fn *visit,
               void *context);
void lanes_lock(struct journal *journal);
void lanes_unlock(struct journal *journal);
void lanes_cut(const struct journal *journal, struct cut *cut);

/* mark.c */
int mark_read(struct journal *journal);
int mark_write(struct pool *pool, struct journal_mark *mark, enum pool_point point);

/* checkpoint.c */
int checkpoint_apply(struct journal *journal, const struct cut *cut, bool recovering);
/* journal_reclaim, which without `all` waits for only a first part of the pending wipes. */
int checkpoint_reclaim(struct journal *journal, bool all);
void checkpoint_count_private(struct journal *journal, pool_off at);
/* The copies as a multiple of their limit, rounded down. */
uint64_t checkpoint_private_load(const struct journal *journal);

/* wipe.c */
int wipe_admit_secrets(struct journal *journal);
/* For a secret record that has just been written. The lane is locked. */
void wipe_note_record(const struct tx *tx, struct lane *lane, uint64_t position);
/* The passes of tx_wipe: on `dax` as a commit is applied, and otherwise after a replay. */
void wipe_at_commit(struct tx *tx);
int wipe_replayed(struct journal *journal, const struct cut *cut, bool skip_damage);
/* With the lanes locked, hands their secrets to a checkpoint, which wipes them once retired. */
void wipe_take_secrets(struct journal *journal, struct cut *cut);
int wipe_retired(struct journal *journal, const struct cut *cut);
int wipe_after_crash(struct journal *journal);

/* recover.c */
int journal_recover(struct journal *journal, struct error *error);

/* timer.c */
int timer_start(struct journal *journal);
void timer_stop(struct journal *journal);
void timer_arm(struct journal *journal);

#endif
