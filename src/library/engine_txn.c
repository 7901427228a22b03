/* A session's transaction: its attempts, its levels of nesting, and what its commit collects. */
#include "engine.h"

void engine_session_init(struct engine_session *session, struct engine *engine,
                         const struct identity *identity)
{
    session->engine = engine;
    session->identity = identity;
    session->active = false;
    vec_init(&session->levels, NULL, 0);
    vec_init(&session->unfinished, NULL, 0);
    vec_init(&session->candidates, session->candidate_storage,
             COUNT_OF(session->candidate_storage));
}

/* A writer locks what it views, and a remote caller gets copies. */
static bool needs_rcu(const struct engine_session *session)
{
    return !session->writing && !session->identity->is_remote;
}

static void attempt_begin(struct engine_session *session)
{
    session->active = true;
    session->failure = 0;
    session->grew = session->defined_type = false;
    session->granted.snode = SNODE(0);
    session->levels.count = session->candidates.count = session->unfinished.count = 0;
    if (needs_rcu(session))
        rcu_enter();
}

static void attempt_end(struct engine_session *session)
{
    session->active = false;
    if (needs_rcu(session))
        rcu_leave();
}

static void abandon(struct engine_session *session)
{
    attempt_end(session);
    tx_abandon(&session->tx);
    /* So that the caller's next try finds the space that was waiting to be released. */
    if (session->failure == ADAPT_FULL && !rcu_inside())
        (void)journal_reclaim(session->engine->journal);
}

void engine_session_end(struct engine_session *session)
{
    if (session->active)
        abandon(session);
    if (session->levels.on_heap || session->candidates.on_heap || session->unfinished.on_heap) {
        vec_free(&session->levels);
        vec_free(&session->candidates);
        vec_free(&session->unfinished);
    }
}

int op_begin(struct engine_session *session, struct call *call)
{
    uint64_t flags = call->request.number;
    if (flags & ~(uint64_t)(ADAPT_WRITE | ADAPT_DURABLE))
        return ADAPT_INVALID;
    session->writing = flags & ADAPT_WRITE;
    session->durable = flags & ADAPT_DURABLE;
    tx_begin(&session->tx, session->engine->journal, session->writing ? TX_WRITING : TX_READING);
    attempt_begin(session);
    return 0;
}

/* ---- Validation and failure ---- */

int engine_settle(struct engine_session *session, int result)
{
    if (result == TX_RETRY || tx_validate(&session->tx) < 0)
        return session->failure = ADAPT_CONFLICT;
    if (result == ADAPT_FULL || result == ADAPT_NO_MEMORY || result == ADAPT_DAMAGED ||
        (result == ADAPT_READ_ONLY && pool_failure(session->tx.pool)))
        session->failure = result;
    return result;
}

int op_validate(struct engine_session *session, struct call *call)
{
    (void)session;
    (void)call;
    return 0;
}

int op_fail(struct engine_session *session, struct call *call)
{
    int error = (int)call->request.number;
    if (error >= 0)
        return ADAPT_INVALID;
    /* A caller may have found nonsense in a view only because it was changing. */
    if (session->failure == 0)
        session->failure = tx_validate(&session->tx) < 0 ? ADAPT_CONFLICT : error;
    return session->failure;
}

/* ---- Nodes that may be unattached ---- */

int engine_suspect(struct engine_session *session, node_id id)
{
    if (node_is_snode(id))
        return 0;
    node_id *slot = vec_append(&session->candidates, sizeof(id), 1);
    if (!slot)
        return ADAPT_NO_MEMORY;
    *slot = id;
    return 0;
}

static struct level *innermost(const struct engine_session *session)
{
    return session->levels.count ? (struct level *)session->levels.items + session->levels.count - 1
                                 : NULL;
}

/* Only the newest, which is the usual case, and never one that an abort would bring back. */
void engine_acquit(struct engine_session *session, node_id id)
{
    struct vec *candidates = &session->candidates;
    const struct level *level = innermost(session);
    if (candidates->count > (level ? level->candidates : 0) &&
        ((node_id *)candidates->items)[candidates->count - 1].v == id.v)
        candidates->count--;
}

/* ---- Nesting ---- */

int op_nest(struct engine_session *session, struct call *call)
{
    (void)call;
    struct level *level = vec_append(&session->levels, sizeof(*level), 1);
    if (!level)
        return session->failure = ADAPT_NO_MEMORY;
    level->candidates = session->candidates.count;
    level->unfinished = session->unfinished.count;
    tx_nest(&session->tx, &level->savepoint);
    return 0;
}

static int unnest(struct engine_session *session, bool keep)
{
    const struct level *level = innermost(session);
    int failure = session->failure;
    keep &= failure == 0;
    tx_unnest(&session->tx, &level->savepoint, keep);
    if (!keep) {
        session->candidates.count = level->candidates;
        session->unfinished.count = level->unfinished;
        session->granted.snode = SNODE(0);
    }
    if (failure != ADAPT_CONFLICT)
        session->failure = 0;
    session->levels.count--;
    return failure;
}

/* ---- The end ---- */

static int collect(struct engine_session *session)
{
    if (!session->grew)
        tx_use_reserve(&session->tx);
    if (session->candidates.count == 0)
        return 0;
    return graph_collect(session->engine->graph, &session->tx, &session->candidates,
                         &session->unfinished);
}

/* What is left over stays on the to-do list, and is no reason to say that the commit failed. */
static void finish(struct engine_session *session)
{
    struct engine *engine = session->engine;
    const snode_id *ids = session->unfinished.items;
    for (size_t i = 0; i < session->unfinished.count; i++)
        if (graph_finish(engine->graph, ids[i], &engine->stopping) < 0)
            break;
}

/* Returns true if the transaction is ready for another attempt. */
static bool conclude(struct engine_session *session, int *result)
{
    /* The journal gives some errors a meaning, which the caller's own must not have. */
    int outcome = *result < 0 ? -ECANCELED : 0;
    if (session->failure == ADAPT_CONFLICT)
        outcome = TX_RETRY;
    else if (session->failure)
        outcome = session->failure == ADAPT_FULL ? ADAPT_FULL : -ECANCELED;
    else if (outcome == 0 && session->writing)
        outcome = collect(session);
    bool commits = outcome == 0 && session->writing;

    attempt_end(session);
    bool again = tx_again(&session->tx, &outcome);
    if (commits && outcome == 0)
        finish(session);
    if (commits && outcome == 0 && session->durable)
        outcome = journal_sync(session->engine->journal);

    if (outcome == TX_RETRY)
        *result = ADAPT_CONFLICT;
    else if (outcome < 0 && *result >= 0)
        *result = session->failure ? session->failure : outcome;
    return again;
}

int op_again(struct engine_session *session, struct call *call)
{
    while (innermost(session))
        unnest(session, false);
    int result = (int)call->request.number;
    bool again = conclude(session, &result);
    if (again)
        attempt_begin(session);
    call->answer->number = result;
    return again;
}

int op_commit(struct engine_session *session, struct call *call)
{
    (void)call;
    if (innermost(session))
        return unnest(session, true);
    int result = 0;
    if (conclude(session, &result))
        tx_abandon(&session->tx);
    return result;
}

int op_abort(struct engine_session *session, struct call *call)
{
    (void)call;
    if (innermost(session))
        unnest(session, false);
    else
        abandon(session);
    return 0;
}
