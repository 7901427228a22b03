/* The life of a transaction: attempts, nesting and its end. */
#include "journal_private.h"

#include <inttypes.h>
#include <string.h>

/* Failed attempts after which watching gives way to locking, so that no transaction starves. */
#define OPTIMISTIC_READS 8U
#define OPTIMISTIC_WRITES 2U
#define RECLAIMS_MAX 4U
#define FAULTED_ATTEMPTS 2U

static void begin_attempt(struct tx *tx)
{
    tx->error = 0;
    tx->contended = 0;
    tx->filled = false;
    tx->may_use_reserve = tx->secret = tx->disowns_past = false;
    tx->damage.what = NULL;
    tx->watched.count = tx->valid_at = 0;
    tx->faults = pool_faults(tx->pool);
    overlay_clear(tx);
}

void tx_begin(struct tx *tx, struct journal *journal, enum tx_mode mode)
{
    assert(mode == TX_READING || !journal->attached);
    tx->pool = journal->pool;
    tx->journal = journal;
    tx->mode = mode;
    tx->attempts = tx->reclaims = tx->lane = tx->highest_held = 0;
    tx->pessimistic = false;
    tx->index = NULL;
    vec_init(&tx->held, tx->held_storage, COUNT_OF(tx->held_storage));
    vec_init(&tx->watched, tx->watched_storage, COUNT_OF(tx->watched_storage));
    vec_init(&tx->lines, tx->line_storage, COUNT_OF(tx->line_storage));
    vec_init(&tx->undo, NULL, 0);
    vec_init(&tx->data, tx->data_storage, COUNT_OF(tx->data_storage));
    vec_init(&tx->notes, tx->note_storage, COUNT_OF(tx->note_storage));
    vec_init(&tx->deferred, tx->deferred_storage, COUNT_OF(tx->deferred_storage));
    begin_attempt(tx);
}

/* Takes back what lies beyond a savepoint, apart from the lines. */
static void undo_effects(struct tx *tx, const struct tx_savepoint *to)
{
    const struct journal_space *space = &tx->journal->space;
    while (tx->deferred.count > to->deferred) {
        const struct tx_deferred *call = (struct tx_deferred *)tx->deferred.items;
        call += --tx->deferred.count;
        call->run(call->context, call->value, false);
    }
    /* Otherwise our stores could still land after those of the space's next owner. */
    if (tx->filled && tx->notes.count > to->notes)
        pool_fence(tx->pool, POINT_OTHER);
    if (tx->secret && tx->filled && tx->notes.count > to->notes)
        space->abandoned(space->context, (struct tx_note *)tx->notes.items + to->notes,
                         tx->notes.count - to->notes);
    while (tx->notes.count > to->notes)
        space->ended(space->context, (struct tx_note *)tx->notes.items + --tx->notes.count, false);
    tx->data.count = to->data;
}

static void end(struct tx *tx)
{
    if (tx->held.count > 0)
        keys_release(tx);
    if (tx->index)
        overlay_clear(tx);
    struct vec *vecs[] = {&tx->held, &tx->watched, &tx->lines,   &tx->undo,
                          &tx->data, &tx->notes,   &tx->deferred};
    for (size_t i = 0; i < COUNT_OF(vecs); i++)
        if (vecs[i]->on_heap)
            vec_free(vecs[i]);
}

static void log_damage(struct tx *tx)
{
    struct journal *journal = tx->journal;
    if (!tx->damage.what || !keys_unchanged(tx, false))
        return;
    __atomic_fetch_add(&journal->stats.damage_seen, 1, __ATOMIC_RELAXED);
    uint64_t at = tx->damage.at.v;
    if (__atomic_exchange_n(&journal->last_damage, at + 1, __ATOMIC_RELAXED) != at + 1)
        pool_log(tx->pool, LOG_ERR,
                 "damaged %s at offset %" PRIu64 " of pool '%s': %s; run fsck.adaptfs",
                 tx->damage.what, at, pool_name(tx->pool), tx->damage.why);
}

void tx_abandon(struct tx *tx)
{
    log_damage(tx);
    undo_effects(tx, &(struct tx_savepoint){0});
    end(tx);
}

/* What an attempt comes to, given what its body returned. */
static int conclude(struct tx *tx, int result)
{
    if (pool_faulted_since(tx->pool, tx->faults)) {
        pool_clear_faults(tx->pool);
        /* The fault may have been another thread's. */
        return tx->attempts < FAULTED_ATTEMPTS ? TX_RETRY : -EIO;
    }
    bool commits = tx->mode == TX_WRITING && result >= 0 && tx->error == 0;
    if (result == TX_RETRY || tx->error == TX_RETRY || !keys_unchanged(tx, commits))
        return TX_RETRY;
    if (tx->mode == TX_READING || result < 0)
        return result;
    TRY(tx->error);
    TRY(tx_commit(tx));
    return result;
}

static bool found_space(struct tx *tx)
{
    const struct journal_space *space = &tx->journal->space;
    keys_release(tx);
    if (tx->reclaims++ >= RECLAIMS_MAX || !space->scavenge(space->context))
        return false;
    /* At first only a little is wiped: a small write must not wait for all of a huge file. */
    return rcu_inside() ? tx->reclaims == 1
                        : checkpoint_reclaim(tx->journal, tx->reclaims > 1) == 0;
}

bool tx_again(struct tx *tx, int *result)
{
    *result = conclude(tx, *result);
    if (*result != TX_RETRY && tx->damage.what)
        log_damage(tx);
    if (tx->deferred.count > 0 || tx->notes.count > 0 || tx->data.count > 0)
        undo_effects(tx, &(struct tx_savepoint){0});

    if (*result == TX_RETRY) {
        __atomic_fetch_add(&tx->journal->stats.retries, 1, __ATOMIC_RELAXED);
        tx->pessimistic =
            ++tx->attempts >= (tx->mode == TX_READING ? OPTIMISTIC_READS : OPTIMISTIC_WRITES);
        if (!tx->pessimistic || !tx->journal->attached) {
            keys_retake(tx);
            begin_attempt(tx);
            return true;
        }
        *result = -EAGAIN;
    } else if (*result == -ENOSPC && tx->mode == TX_WRITING && found_space(tx)) {
        begin_attempt(tx);
        return true;
    }
    end(tx);
    return false;
}

void tx_nest(struct tx *tx, struct tx_savepoint *savepoint)
{
    *savepoint = (struct tx_savepoint){
        .lines = tx->lines.count,
        .undo = tx->undo.count,
        .data = tx->data.count,
        .notes = tx->notes.count,
        .deferred = tx->deferred.count,
        .outer_lines = tx->outer_lines,
        .error = tx->error,
    };
    tx->outer_lines = tx->lines.count;
}

void tx_unnest(struct tx *tx, const struct tx_savepoint *savepoint, bool keep)
{
    if (!keep) {
        undo_effects(tx, savepoint);
        overlay_rewind(tx, savepoint->lines, savepoint->undo);
        if (tx->error != TX_RETRY)
            tx->error = savepoint->error;
    }
    tx->outer_lines = savepoint->outer_lines;
    if (tx->outer_lines == 0)
        tx->undo.count = 0;
}

int tx_damage(struct tx *tx, pool_off at, const char *what, const char *why)
{
    tx->damage.at = at;
    tx->damage.what = what;
    tx->damage.why = why;
    (void)tx_fail(tx, -EIO);
    return -EIO;
}

int tx_defer(struct tx *tx, tx_deferred_fn *run, void *context, uint64_t value)
{
    struct tx_deferred *call = vec_append(&tx->deferred, sizeof *call, 1);
    if (!call)
        return tx_fail(tx, -ENOMEM);
    *call = (struct tx_deferred){run, context, value};
    return 0;
}

int tx_note(struct tx *tx, const struct tx_note *note)
{
    assert(tx->mode == TX_WRITING);
    struct tx_note *added = vec_append(&tx->notes, sizeof *added, 1);
    if (!added)
        return tx_fail(tx, -ENOMEM);
    *added = *note;
    return 0;
}

unsigned tx_lane(struct tx *tx)
{
    struct journal *journal = tx->journal;
    if (tx->lane != 0 || !journal->has_lane_key)
        return tx->lane ? tx->lane - 1 : 0;
    struct lane *lane = pthread_getspecific(journal->lane_key);
    if (!lane) {
        unsigned thread = __atomic_fetch_add(&journal->threads_seen, 1, __ATOMIC_RELAXED);
        lane = &journal->lanes[thread % journal->lane_count];
        (void)pthread_setspecific(journal->lane_key, lane);
    }
    tx->lane = (unsigned)(lane - journal->lanes) + 1;
    return tx->lane - 1;
}
