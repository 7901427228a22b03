/* The engine's operations on s-nodes, and on the catalog's roots and edge types. */
#include "engine.h"

#define MODE_BITS 0777U
#define KEEP_ID UINT32_MAX
/* Anyone may define a type, and none is ever deleted. */
#define NAMED_TYPES_MAX 65536U

static adapt_node snode_handle(const struct snode *snode)
{
    return (adapt_node){snode_node(snode->id).v, snode->head.generation};
}

int op_snode_create(struct engine_session *session, struct call *call)
{
    const struct fs_caller *caller = &session->identity->caller;
    if (call->request.number & ~(uint64_t)MODE_BITS)
        return ADAPT_INVALID;
    /* Whoever cannot put a file in the pool must not be able to fill it this way. */
    if (session->identity->is_remote && caller->uid != 0 && caller->uid != geteuid()) {
        int result = fs_access_in(session->engine->fs, &session->tx, caller, FS_ROOT, W_OK | X_OK);
        TRY(result == -EPERM ? ADAPT_DENIED : result);
    }
    struct snode_spec spec = {.kind = SNODE_APPLICATION,
                              .uid = caller->uid,
                              .gid = caller->gid,
                              .mode = (uint32_t)call->request.number};
    struct snode snode;
    TRY(snode_create(session->engine->graph, &session->tx, &spec, &snode));
    call->answer->node = snode_handle(&snode);
    return 0;
}

int op_snode_stat(struct engine_session *session, struct call *call)
{
    struct snode snode;
    TRY(reach_end(session, call->request.node, 0));
    TRY(snode_watch(session->engine->graph, &session->tx, handle_snode(call->request.node),
                    &snode));
    const struct snode_head *head = &snode.head;
    bool is_file = head->kind == SNODE_INODE;
    call->answer->snode_info = (adapt_snode_info){
        .uid = head->uid,
        .gid = head->gid,
        .mode = head->mode,
        .is_file = is_file,
        .nodes = is_file ? 0 : head->nodes,
        .edges_out = is_file ? 0 : head->edges_out,
        .edges_in = is_file ? 0 : head->edges_in,
    };
    return 0;
}

/* For a change after which the rights that were granted no longer hold. */
static int load_as_owner(struct engine_session *session, adapt_node handle, struct snode *snode)
{
    TRY(reach_snode(session, handle, OWNER_OK));
    session->granted.snode = SNODE(0);
    return snode_load(session->engine->graph, &session->tx, handle_snode(handle), snode);
}

int op_snode_chmod(struct engine_session *session, struct call *call)
{
    struct snode snode;
    if (call->request.number & ~(uint64_t)MODE_BITS)
        return ADAPT_INVALID;
    TRY(load_as_owner(session, call->request.node, &snode));
    snode.head.mode = (uint32_t)call->request.number;
    return snode_update(session->engine->graph, &session->tx, &snode);
}

int op_snode_chown(struct engine_session *session, struct call *call)
{
    const struct fs_caller *caller = &session->identity->caller;
    struct snode snode;
    TRY(load_as_owner(session, call->request.node, &snode));
    uint32_t uid = (uint32_t)call->request.number;
    uint32_t gid = (uint32_t)call->request.size;
    uid = uid == KEEP_ID ? snode.head.uid : uid;
    gid = gid == KEEP_ID ? snode.head.gid : gid;
    if (caller->uid != 0 &&
        (uid != snode.head.uid || (gid != snode.head.gid && !caller_in_group(caller, gid))))
        return ADAPT_DENIED;
    snode.head.uid = uid;
    snode.head.gid = gid;
    return snode_update(session->engine->graph, &session->tx, &snode);
}

int op_snode_delete(struct engine_session *session, struct call *call)
{
    struct snode snode;
    TRY(load_as_owner(session, call->request.node, &snode));
    return snode_delete(session->engine->graph, &session->tx, snode.id);
}

int op_snode_discard(struct engine_session *session, struct call *call)
{
    struct snode snode;
    TRY(load_as_owner(session, call->request.node, &snode));
    TRY(snode_discard(session->engine->graph, &session->tx, snode.id));
    snode_id *slot = vec_append(&session->unfinished, sizeof(*slot), 1);
    if (!slot)
        return ADAPT_NO_MEMORY;
    *slot = snode.id;
    return 0;
}

/* An s-node's kind never changes, so the files on the way need no keys. */
static int is_application(struct graph *graph, struct tx *tx, snode_id id)
{
    pool_off at;
    struct snode_head head;
    TRY(snode_place(graph, tx, id, &at));
    TRY(tx_load_bytes(tx, at, &head, sizeof(head)));
    return head.kind == SNODE_APPLICATION;
}

int op_snode_next(struct engine_session *session, struct call *call)
{
    struct graph *graph = session->engine->graph;
    for (snode_id id = handle_snode(call->request.node);;) {
        TRY(snode_next(graph, &session->tx, id, &id));
        int result = is_application(graph, &session->tx, id);
        if (result <= 0) {
            TRY(result == -ESTALE ? 0 : result);
            continue;
        }
        struct snode snode;
        result = snode_watch(graph, &session->tx, id, &snode);
        if (result == 0 && snode.head.kind == SNODE_APPLICATION &&
            !(snode.head.todo & TODO_DISCARD)) {
            call->answer->node = snode_handle(&snode);
            return 0;
        }
        TRY(result == -ESTALE ? 0 : result);
    }
}

/* ---- Roots and types ---- */

static int check_name(adapt_bytes name)
{
    if (name.size > ADAPT_NAME_MAX)
        return ADAPT_KEY_TOO_LONG;
    return name.size == 0 || memchr(name.data, '\0', name.size) ? ADAPT_INVALID : 0;
}

#define ROOT_EDGE(call)                                                                            \
    KEYED_EDGE(snode_node(SNODE_CATALOG), EDGE_ROOT, (call)->input.data, (call)->input.size)

int op_root_get(struct engine_session *session, struct call *call)
{
    node_id target;
    TRY(check_name(call->input));
    TRY(edge_follow(session->engine->graph, &session->tx, ROOT_EDGE(call), &target));
    return handle_of(session, target, &call->answer->node);
}

int op_root_create(struct engine_session *session, struct call *call)
{
    TRY(check_name(call->input));
    TRY(reach_snode(session, call->request.node, OWNER_OK));
    return edge_create(session->engine->graph, &session->tx, ROOT_EDGE(call),
                       NODE(call->request.node.id));
}

int op_root_delete(struct engine_session *session, struct call *call)
{
    TRY(op_root_get(session, call));
    TRY(reach_snode(session, call->answer->node, OWNER_OK));
    return edge_delete(session->engine->graph, &session->tx, ROOT_EDGE(call), NULL);
}

int op_type_find(struct engine_session *session, struct call *call)
{
    uint32_t type;
    TRY(check_name(call->input));
    TRY(edge_type_find(session->engine->graph, &session->tx, call->input.data, call->input.size,
                       &type));
    call->answer->number = type;
    return 0;
}

int op_type_define(struct engine_session *session, struct call *call)
{
    struct graph *graph = session->engine->graph;
    int result = op_type_find(session, call);
    if (result != ADAPT_NOT_FOUND)
        return result;
    result = reach_type(session, EDGE_FIRST_NAMED + NAMED_TYPES_MAX - 1);
    if (result != ADAPT_INVALID)
        return result == 0 ? ADAPT_TOO_MANY : result;
    uint32_t type;
    session->defined_type = true;
    TRY(edge_type_define(graph, &session->tx, call->input.data, call->input.size, &type));
    call->answer->number = type;
    return 0;
}

int op_type_name(struct engine_session *session, struct call *call)
{
    void *room;
    if (call->request.type < EDGE_FIRST_NAMED)
        return ADAPT_NOT_FOUND;
    TRY(call_output(call, ADAPT_NAME_MAX + 1, &room));
    int length = edge_type_name(session->engine->graph, &session->tx, call->request.type, room);
    call->output.size = length < 0 ? 0 : (size_t)length + 1;
    return MIN(length, 0);
}
