/* The engine's operations on edges and tags. */
#include "engine.h"

#define LISTING_EDGES_MAX 1024U
#define LISTING_BYTES_MAX (256 * KIB)

static_assert((int)EDGE_KEYED == ADAPT_KEYED && (int)EDGE_LINK == ADAPT_TAG_OUT &&
                  (int)EDGE_BACKLINK == ADAPT_TAG_IN && EDGE_KEY_MAX == ADAPT_KEY_MAX,
              "public labels are the graph's");

static int reach_name(struct engine_session *session, const struct call *call, unsigned rights,
                      struct edge_name *name)
{
    const struct request *request = &call->request;
    if (request->form > ADAPT_KEYED)
        return ADAPT_INVALID;
    *name = (struct edge_name){NODE(request->node.id), request->type,    request->form,
                               request->number,        call->input.data, call->input.size};
    int in_file = reach_end(session, request->node, rights);
    TRY(in_file);
    return in_file && rights & W_OK ? ADAPT_DENIED : reach_type(session, request->type);
}

static int reach_target(struct engine_session *session, const struct request *request)
{
    if (node_is_snode(NODE(request->target.id)))
        return reach_snode(session, request->target, X_OK);
    return reach_end(session, request->target, 0);
}

int op_edge_create(struct engine_session *session, struct call *call)
{
    struct edge_name name;
    node_id target = NODE(call->request.target.id);
    TRY(reach_name(session, call, W_OK, &name));
    TRY(reach_target(session, &call->request));
    TRY(edge_create(session->engine->graph, &session->tx, &name, target));
    engine_acquit(session, target);
    return 0;
}

int op_edge_set(struct engine_session *session, struct call *call)
{
    struct edge_name name;
    node_id target = NODE(call->request.target.id);
    node_id old;
    TRY(reach_name(session, call, W_OK, &name));
    TRY(reach_target(session, &call->request));
    TRY(edge_set(session->engine->graph, &session->tx, &name, target, &old));
    engine_acquit(session, target);
    return engine_suspect(session, old);
}

int op_edge_delete(struct engine_session *session, struct call *call)
{
    struct edge_name name;
    node_id old;
    TRY(reach_name(session, call, W_OK, &name));
    TRY(edge_delete(session->engine->graph, &session->tx, &name, &old));
    return engine_suspect(session, old);
}

int op_edge_follow(struct engine_session *session, struct call *call)
{
    struct edge_name name;
    node_id target;
    TRY(reach_name(session, call, R_OK, &name));
    TRY(edge_follow(session->engine->graph, &session->tx, &name, &target));
    return handle_of(session, target, &call->answer->node);
}

/* ---- Tags ---- */

int op_tag_add(struct engine_session *session, struct call *call)
{
    const struct request *request = &call->request;
    TRY(reach_end(session, request->node, W_OK));
    if (!node_is_snode(NODE(request->node.id)))
        return ADAPT_INVALID;
    TRY(reach_end(session, request->target, R_OK));
    TRY(reach_type(session, request->type));
    TRY(link_create(session->engine->graph, &session->tx, NODE(request->node.id), request->type,
                    NODE(request->target.id)));
    engine_acquit(session, NODE(request->target.id));
    return 0;
}

int op_tag_remove(struct engine_session *session, struct call *call)
{
    const struct request *request = &call->request;
    int allowed = reach_end(session, request->node, W_OK);
    TRY(allowed == ADAPT_DENIED ? 0 : allowed);
    TRY(reach_end(session, request->target, allowed < 0 ? W_OK : 0));
    TRY(reach_type(session, request->type));
    TRY(link_delete(session->engine->graph, &session->tx, NODE(request->node.id), request->type,
                    NODE(request->target.id)));
    return engine_suspect(session, NODE(request->target.id));
}

/* ---- Listings ---- */

struct batch {
    struct vec *bytes;
    const struct pool *pool;
    uint64_t room;
};

static int add_to_batch(void *context, const struct edge *edge)
{
    struct batch *batch = context;
    size_t size = sizeof(struct listed_edge) + round_up(edge->key_size, 8);
    struct listed_edge *listed = vec_append(batch->bytes, 1, size);
    if (!listed)
        return ADAPT_NO_MEMORY;
    memset(listed, 0, size);
    *listed = (struct listed_edge){{edge->target.v, 0},
                                   edge->number,
                                   edge->type,
                                   (uint16_t)edge->form,
                                   (uint16_t)edge->key_size};
    memcpy(listed + 1, edge->key, edge->key_size);
    if (pool_holds(batch->pool, node_offset(edge->target), POOL_LINE))
        __builtin_prefetch(batch->pool->meta + node_offset(edge->target).v);
    return --batch->room == 0 || batch->bytes->count >= LISTING_BYTES_MAX;
}

/* Returns 1 if there may be more. */
static int list_range(struct engine_session *session, struct call *call, struct edge_range *range)
{
    const struct request *request = &call->request;
    if (request->form >= EDGE_FORMS || request->size == 0)
        return ADAPT_INVALID;
    if (request->after > range->after.type)
        range->after = (struct edge_cursor){request->after, request->form, request->number};
    struct batch batch = {call->heap, session->tx.pool, MIN(request->size, LISTING_EDGES_MAX)};
    call->heap->count = 0;
    int more = edge_list(session->engine->graph, &session->tx, range, add_to_batch, &batch);
    TRY(more);

    call->output = adapt_bytes_of(call->heap->items, call->heap->count);
    for (size_t at = 0; at < call->heap->count;) {
        struct listed_edge *listed = (void *)((uint8_t *)call->heap->items + at);
        TRY(handle_of(session, NODE(listed->target.id), &listed->target));
        at += sizeof(*listed) + round_up(listed->key_size, 8);
    }
    return more;
}

int op_edge_list(struct engine_session *session, struct call *call)
{
    TRY(reach_end(session, call->request.node, R_OK));
    if (call->request.type)
        TRY(reach_type(session, call->request.type));
    /* The built-in types come first, and stay hidden. */
    struct edge_range range = {.source = NODE(call->request.node.id),
                               .type = call->request.type,
                               .after = {EDGE_FIRST_NAMED - 1, EDGE_FORMS, 0}};
    return list_range(session, call, &range);
}

int op_root_list(struct engine_session *session, struct call *call)
{
    struct edge_range range = {.source = snode_node(SNODE_CATALOG), .type = EDGE_ROOT};
    return list_range(session, call, &range);
}
