/* The engine's operations on nodes. */
#include "engine.h"

static adapt_node node_handle(const struct node *node)
{
    return (adapt_node){node->id.v, node->generation};
}

static int reach_subject(struct engine_session *session, const struct call *call, unsigned rights,
                         struct node *node)
{
    return reach_node(session, call->request.node, call->request.type, rights, node);
}

/* The input is the node's bytes, or nothing for zeros. */
int op_node_create(struct engine_session *session, struct call *call)
{
    const struct request *request = &call->request;
    if (call->input.size != 0 && call->input.size != request->size)
        return ADAPT_INVALID;
    TRY(reach_snode(session, request->node, W_OK));
    struct node_spec spec = {.owner = handle_snode(request->node),
                             .tag = request->type,
                             .size = request->size,
                             .bytes = call->input.size ? call->input.data : NULL,
                             .application = true};
    struct node node;
    TRY(node_create(session->engine->graph, &session->tx, &spec, &node));
    call->answer->node = node_handle(&node);
    return engine_suspect(session, node.id);
}

int op_node_stat(struct engine_session *session, struct call *call)
{
    struct node node;
    TRY(reach_subject(session, call, R_OK, &node));
    adapt_node_info *info = &call->answer->node_info;
    *info = (adapt_node_info){
        .size = node.size,
        .edges_out = node.edges_out,
        .edges_in = node.edges_in,
        .tag = node.tag,
        .node = node_handle(&node),
    };
    return handle_of(session, snode_node(node_owner(node.id)), &info->snode);
}

static int copy_out(struct engine_session *session, struct call *call, const struct node *node,
                    uint64_t offset, uint64_t size)
{
    void *room;
    if (size > node->size)
        return ADAPT_RANGE;
    TRY(call_output(call, size, &room));
    return node_read(&session->tx, node, offset, room, size);
}

int op_node_read(struct engine_session *session, struct call *call)
{
    struct node node;
    TRY(reach_subject(session, call, R_OK, &node));
    return copy_out(session, call, &node, call->request.number, call->request.size);
}

static bool may_view_in_place(const struct engine_session *session)
{
#ifdef ADAPT_THREAD_SANITIZER
    /* A reader's race with a commit is intended, but is in the caller's code, out of our reach. */
    if (!session->writing)
        return false;
#endif
    return !session->identity->is_remote;
}

int op_node_view(struct engine_session *session, struct call *call)
{
    struct node node;
    TRY(reach_subject(session, call, R_OK, &node));
    if (node.size > call->request.size)
        return ADAPT_RANGE;
    const void *in_place = may_view_in_place(session) ? node_peek(&session->tx, &node) : NULL;
    if (!in_place)
        return copy_out(session, call, &node, 0, node.size);
    call->output = adapt_bytes_of(in_place, node.size);
    return 0;
}

int op_node_write(struct engine_session *session, struct call *call)
{
    struct node node;
    TRY(reach_subject(session, call, W_OK, &node));
    return node_write(&session->tx, &node, call->request.number, call->input.data,
                      call->input.size);
}

int op_node_resize(struct engine_session *session, struct call *call)
{
    struct node node;
    TRY(reach_subject(session, call, W_OK, &node));
    return node_resize(session->engine->graph, &session->tx, node.id, call->request.size, &node);
}

int op_node_retag(struct engine_session *session, struct call *call)
{
    struct node node;
    TRY(reach_subject(session, call, W_OK, &node));
    return node_set_tag(session->engine->graph, &session->tx, node.id,
                        (uint32_t)call->request.number);
}

int op_node_delete(struct engine_session *session, struct call *call)
{
    struct node node;
    TRY(reach_subject(session, call, W_OK, &node));
    TRY(node_delete(session->engine->graph, &session->tx, node.id));
    engine_acquit(session, node.id);
    return 0;
}
