/* The engine's life, the table of its operations, and those that concern the whole pool. */
#include <pthread.h>
#include <stdlib.h>

#include "engine.h"

static int finish_all(struct engine *engine)
{
    struct vec ids = {0};
    int result = todo_gather(engine->graph, TODO_COLLECT | TODO_DISCARD, &ids);
    for (size_t i = 0; i < ids.count; i++) {
        int finished = graph_finish(engine->graph, ((snode_id *)ids.items)[i], &engine->stopping);
        result = result < 0 ? result : finished;
    }
    vec_free(&ids);
    return result;
}

static void *finish_leftovers(void *context)
{
    struct engine *engine = context;
    int result = finish_all(engine);
    if (result < 0)
        pool_log(engine->fs->store.pool, LOG_WARNING,
                 "cannot finish collecting unattached nodes: %s; run fsck.adaptfs",
                 strerror(-result));
    return NULL;
}

static bool is_read_only(const struct engine *engine)
{
    return engine->fs->options.read_only || engine->fs->store.pool->options.inspect;
}

int engine_start(struct fs *fs, struct engine **out, struct error *error)
{
    struct engine *engine = aligned_alloc(_Alignof(struct engine), sizeof(*engine));
    if (!engine)
        return error_set(error, -ENOMEM, "not enough memory to open the pool");
    *engine = (struct engine){.fs = fs, .graph = fs->graph, .journal = fs->store.journal};
    *out = engine;

    struct vec ids = {0};
    bool has_leftovers = !is_read_only(engine) &&
                         todo_gather(fs->graph, TODO_COLLECT | TODO_DISCARD, &ids) == 0 &&
                         ids.count > 0;
    vec_free(&ids);
    if (has_leftovers && !fs->options.store.journal.manual)
        engine->has_finisher =
            thread_start(&engine->finisher, "adapt-collect", finish_leftovers, engine) == 0;
    if (has_leftovers && !engine->has_finisher)
        finish_leftovers(engine);
    return 0;
}

void engine_stop(struct engine *engine)
{
    __atomic_store_n(&engine->stopping, true, __ATOMIC_RELAXED);
    if (engine->has_finisher)
        pthread_join(engine->finisher, NULL);
    free(engine);
}

/* ---- Dispatch ---- */

enum scope {
    OUTSIDE = 1, /* of any transaction */
    OUTSIDE_CHANGES,
    STEERS,
    READS,
    CHANGES,
    GROWS,
};

static const struct {
    operation_fn *run;
    enum scope scope;
} operations[OPERATIONS] = {
    [OP_BEGIN] = {op_begin, OUTSIDE},
    [OP_SYNC] = {op_sync, OUTSIDE},
    [OP_POOL_STAT] = {op_pool_stat, OUTSIDE},
    [OP_COLLECT] = {op_collect, OUTSIDE_CHANGES},
    [OP_FILE_FIND] = {op_file_find, OUTSIDE},
    [OP_FILE_PATHS] = {op_file_paths, OUTSIDE},
    [OP_OFFSET_OWNER] = {op_offset_owner, OUTSIDE},
    [OP_NEST] = {op_nest, READS},
    [OP_COMMIT] = {op_commit, STEERS},
    [OP_ABORT] = {op_abort, STEERS},
    [OP_AGAIN] = {op_again, STEERS},
    [OP_FAIL] = {op_fail, STEERS},
    [OP_VALIDATE] = {op_validate, READS},
    [OP_SNODE_CREATE] = {op_snode_create, GROWS},
    [OP_SNODE_STAT] = {op_snode_stat, READS},
    [OP_SNODE_CHMOD] = {op_snode_chmod, CHANGES},
    [OP_SNODE_CHOWN] = {op_snode_chown, CHANGES},
    [OP_SNODE_DELETE] = {op_snode_delete, CHANGES},
    [OP_SNODE_DISCARD] = {op_snode_discard, CHANGES},
    [OP_SNODE_NEXT] = {op_snode_next, READS},
    [OP_ROOT_GET] = {op_root_get, READS},
    [OP_ROOT_CREATE] = {op_root_create, GROWS},
    [OP_ROOT_DELETE] = {op_root_delete, CHANGES},
    [OP_ROOT_LIST] = {op_root_list, READS},
    [OP_TYPE_FIND] = {op_type_find, READS},
    [OP_TYPE_DEFINE] = {op_type_define, GROWS},
    [OP_TYPE_NAME] = {op_type_name, READS},
    [OP_NODE_CREATE] = {op_node_create, GROWS},
    [OP_NODE_STAT] = {op_node_stat, READS},
    [OP_NODE_READ] = {op_node_read, READS},
    [OP_NODE_VIEW] = {op_node_view, READS},
    [OP_NODE_WRITE] = {op_node_write, CHANGES},
    [OP_NODE_RESIZE] = {op_node_resize, GROWS},
    [OP_NODE_RETAG] = {op_node_retag, CHANGES},
    [OP_NODE_DELETE] = {op_node_delete, CHANGES},
    [OP_EDGE_CREATE] = {op_edge_create, GROWS},
    [OP_EDGE_SET] = {op_edge_set, GROWS},
    [OP_EDGE_DELETE] = {op_edge_delete, CHANGES},
    [OP_EDGE_FOLLOW] = {op_edge_follow, READS},
    [OP_EDGE_LIST] = {op_edge_list, READS},
    [OP_TAG_ADD] = {op_tag_add, GROWS},
    [OP_TAG_REMOVE] = {op_tag_remove, CHANGES},
};

int engine_call(struct engine_session *session, enum operation operation, struct call *call)
{
    if (operation >= OPERATIONS || !operations[operation].run)
        return -ENOSYS;
    enum scope scope = operations[operation].scope;
    if (session->active != (scope >= STEERS))
        return ADAPT_INVALID;
    if (scope <= STEERS) {
        bool changes = scope == OUTSIDE_CHANGES ||
                       (operation == OP_BEGIN && call->request.number & ADAPT_WRITE);
        if (changes && is_read_only(session->engine))
            return ADAPT_READ_ONLY;
        return operations[operation].run(session, call);
    }
    if (session->failure)
        return session->failure;
    if (scope >= CHANGES && !session->writing)
        return ADAPT_READ_ONLY;
    session->grew |= scope == GROWS;
    int result = operations[operation].run(session, call);
    /* Nesting reads nothing, and the caller must learn that it took place. */
    return operation == OP_NEST ? result : engine_settle(session, result);
}

int call_output(struct call *call, size_t size, void **room)
{
    *room = call->buffer;
    if (!*room) {
        call->heap->count = 0;
        TRY(vec_reserve(call->heap, 1, MAX(size, 1)));
        *room = call->heap->items;
    }
    call->output = adapt_bytes_of(*room, size);
    return 0;
}

/* ---- The whole pool ---- */

int op_sync(struct engine_session *session, struct call *call)
{
    (void)call;
    return is_read_only(session->engine) ? 0 : journal_sync(session->engine->journal);
}

int op_pool_stat(struct engine_session *session, struct call *call)
{
    static_assert((int)POOL_DAX == ADAPT_MEDIUM_DAX && (int)POOL_FILE == ADAPT_MEDIUM_FILE,
                  "media are numbered alike");
    const struct store *store = &session->engine->fs->store;
    struct alloc_usage usage;
    alloc_usage(store->alloc, &usage);
    call->answer->pool_info = (adapt_pool_info){
        .size = usage.total,
        .used = usage.total - usage.system - usage.free,
        .available = usage.available,
        .medium = store->pool->medium,
        .mounted = session->identity->is_remote,
    };
    return 0;
}

/* The next s-node after `*handle` that the caller may change, or ADAPT_NOT_FOUND. */
static int next_writable(struct engine_session *session, adapt_node *handle)
{
    union answer answer;
    struct call call = {.answer = &answer};
    int result;
    TRY(op_begin(session, &call));
    do {
        call.request = (struct request){.node = *handle};
        result = op_snode_next(session, &call);
        if (result == 0) {
            call.request.node = answer.node;
            result = reach_snode(session, answer.node, W_OK);
        }
        call.request.number = (uint64_t)engine_settle(session, result);
    } while (op_again(session, &call));
    *handle = call.request.node;
    return (int)answer.number;
}

int op_collect(struct engine_session *session, struct call *call)
{
    struct engine *engine = session->engine;
    uint64_t found = 0;
    int result = finish_all(engine);
    for (adapt_node handle = {0}; result == 0 || result == ADAPT_DENIED;) {
        result = next_writable(session, &handle);
        if (result == 0)
            result = graph_sweep(engine->graph, handle_snode(handle), &found);
    }
    call->answer->number = (int64_t)found;
    return result == ADAPT_NOT_FOUND ? 0 : result;
}
