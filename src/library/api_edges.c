/* The public API: edges, tags and listings. */
#include <stdlib.h>

#include "api.h"

/* A caller that changes things as it goes has to fetch again each time, so batches start small. */
#define BATCH_FIRST 2U
#define BATCH_MAX 512U

static int edge_call(adapt_txn *txn, enum operation operation, adapt_node source,
                     const adapt_label *label, adapt_node target, union answer *answer)
{
    struct call call = {.request = {.node = source,
                                    .target = target,
                                    .type = label->type.id,
                                    .form = label->form,
                                    .number = label->number},
                        .answer = answer};
    if (label->form == ADAPT_KEYED) {
        if (label->key.size > ADAPT_KEY_MAX)
            return ADAPT_KEY_TOO_LONG;
        if (!label->key.data && label->key.size > 0)
            return ADAPT_INVALID;
        call.input = label->key;
    }
    return answer ? txn_call(txn, operation, &call) : txn_change(txn, operation, &call);
}

int adapt_edge_create(adapt_txn *txn, adapt_node source, adapt_label label, adapt_node target)
{
    return edge_call(txn, OP_EDGE_CREATE, source, &label, target, NULL);
}

int adapt_edge_set(adapt_txn *txn, adapt_node source, adapt_label label, adapt_node target)
{
    return edge_call(txn, OP_EDGE_SET, source, &label, target, NULL);
}

int adapt_edge_delete(adapt_txn *txn, adapt_node source, adapt_label label)
{
    return edge_call(txn, OP_EDGE_DELETE, source, &label, (adapt_node){0}, NULL);
}

int adapt_edge_follow(adapt_txn *txn, adapt_node source, adapt_label label, adapt_node *target)
{
    union answer answer;
    TRY(edge_call(txn, OP_EDGE_FOLLOW, source, &label, (adapt_node){0}, &answer));
    *target = answer.node;
    return 0;
}

void adapt_edge_prefetch(adapt_txn *txn, adapt_node source, const adapt_label *labels, size_t count)
{
    const struct engine *engine = txn && labels ? txn->channel->pool->engine : NULL;
    struct edge_name names[EDGES_PREFETCH_MAX];
    size_t gathered = 0;
    if (!engine)
        return;
    for (const adapt_label *label = labels; label < labels + count; label++) {
        if (label->form == ADAPT_KEYED && (label->key.size > ADAPT_KEY_MAX || !label->key.data))
            continue;
        names[gathered++] = (struct edge_name){NODE(source.id), label->type.id,  label->form,
                                               label->number,   label->key.data, label->key.size};
        if (gathered == EDGES_PREFETCH_MAX) {
            edges_prefetch(engine->graph, names, gathered);
            gathered = 0;
        }
    }
    edges_prefetch(engine->graph, names, gathered);
}

int adapt_tag_add(adapt_txn *txn, adapt_node source, adapt_type type, adapt_node target)
{
    return edge_call(txn, OP_TAG_ADD, source, &(adapt_label){.type = type}, target, NULL);
}

int adapt_tag_remove(adapt_txn *txn, adapt_node source, adapt_type type, adapt_node target)
{
    return edge_call(txn, OP_TAG_REMOVE, source, &(adapt_label){.type = type}, target, NULL);
}

/* ---- Listings ---- */

struct adapt_edges {
    enum operation operation;
    struct request request; /* asks for what follows the edge that was given last */
    struct vec batch;       /* bytes */
    size_t next, end;
    uint64_t epoch; /* in which the batch was fetched */
    bool has_more;
};

static int listing_new(enum operation operation, adapt_node source, adapt_type type,
                       adapt_edges **edges)
{
    *edges = calloc(1, sizeof(**edges));
    if (!*edges)
        return ADAPT_NO_MEMORY;
    (*edges)->operation = operation;
    (*edges)->request = (struct request){.node = source, .type = type.id};
    return 0;
}

int adapt_edges_open(adapt_node source, adapt_type type, adapt_edges **edges)
{
    return listing_new(OP_EDGE_LIST, source, type, edges);
}

int adapt_roots_open(adapt_edges **edges)
{
    return listing_new(OP_ROOT_LIST, (adapt_node){0}, (adapt_type){0}, edges);
}

static void go_past(adapt_edges *edges, const adapt_label *label)
{
    edges->request.after = label->type.id;
    edges->request.form = label->form;
    edges->request.number = label->number;
}

void adapt_edges_seek(adapt_edges *edges, const adapt_label *after)
{
    go_past(edges, after ? after : &(adapt_label){0});
    edges->epoch = 0;
}

static int fetch(adapt_txn *txn, adapt_edges *edges, uint64_t count)
{
    edges->request.size = count;
    edges->epoch = 0;
    struct call call = {.request = edges->request, .heap = &edges->batch};
    int more = txn_call(txn, edges->operation, &call);
    TRY(more);
    edges->has_more = more;
    edges->next = 0;
    edges->end = call.output.size;
    edges->epoch = adapt_epoch(txn);
    return 0;
}

int adapt_edges_next(adapt_txn *txn, adapt_edges *edges, adapt_edge *edge)
{
    if (!txn || !edges)
        return ADAPT_INVALID;
    if (edges->epoch != adapt_epoch(txn))
        TRY(fetch(txn, edges, BATCH_FIRST));
    else if (edges->next == edges->end && edges->has_more)
        TRY(fetch(txn, edges, MIN(4 * edges->request.size, BATCH_MAX)));
    if (edges->next == edges->end)
        return 0;

    const struct listed_edge *listed = (void *)((uint8_t *)edges->batch.items + edges->next);
    size_t left = edges->end - edges->next;
    if (left < sizeof(*listed) || left - sizeof(*listed) < round_up(listed->key_size, 8))
        return -EPROTO;
    edges->next += sizeof(*listed) + round_up(listed->key_size, 8);
    *edge =
        (adapt_edge){{{listed->type}, listed->form, listed->number, {listed + 1, listed->key_size}},
                     listed->target};
    go_past(edges, &edge->label);
    return 1;
}

void adapt_edges_close(adapt_edges *edges)
{
    if (edges)
        vec_free(&edges->batch);
    free(edges);
}
