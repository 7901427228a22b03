/*
 * Collecting nodes that nothing leads to. Counts of incoming edges find most of them at once. A
 * cascade too long for one transaction is hung on its s-node by EDGE_GARBAGE edges and goes on in
 * steps. Rings are found only by marking what can be reached.
 */
#include "graph_private.h"
#include "tally.h"

/* Edges removed by one transaction. So few fit in a journal record, and need no space. */
#define STEP_EDGES 64U
/* Each round of a sweep marks the whole s-node again, so it removes more. */
#define SWEEP_EDGES 8192U

static int push_node(struct vec *nodes, node_id id)
{
    if (node_is_snode(id))
        return 0;
    node_id *slot = vec_append(nodes, sizeof(id), 1);
    if (!slot)
        return -ENOMEM;
    *slot = id;
    return 0;
}

/* Removes edges that leave `source` and notes their targets. 1 if the budget ran out first. */
static int cut_edges(struct graph *graph, struct tx *tx, node_id source, uint32_t type,
                     size_t *budget, struct vec *candidates)
{
    for (; *budget > 0; --*budget) {
        node_id target;
        int result = edge_delete_first(graph, tx, source, type, &target);
        if (result < 0)
            return result == -ENOENT ? 0 : result;
        TRY(push_node(candidates, target));
    }
    return 1;
}

static int put_off(struct graph *graph, struct tx *tx, node_id id, struct vec *unfinished)
{
    snode_id owner = node_owner(id);
    TRY(edge_create(graph, tx, NUMBERED_EDGE(snode_node(owner), EDGE_GARBAGE, id.v), id));
    TRY(todo_add(graph, tx, owner, TODO_COLLECT));
    if (!unfinished ||
        (unfinished->count && ((snode_id *)unfinished->items)[unfinished->count - 1].v == owner.v))
        return 0;
    snode_id *slot = vec_append(unfinished, sizeof(owner), 1);
    if (!slot)
        return -ENOMEM;
    *slot = owner;
    return 0;
}

int graph_collect(struct graph *graph, struct tx *tx, struct vec *candidates,
                  struct vec *unfinished)
{
    size_t budget = STEP_EDGES + candidates->count;
    while (candidates->count > 0) {
        node_id id = ((node_id *)candidates->items)[--candidates->count];
        struct node node;
        int result = node_load(graph, tx, id, &node);
        if (result == -ESTALE || (result == 0 && node.edges_in > 0))
            continue;
        TRY(result);
        if (node.edges_out > 0)
            TRY(cut_edges(graph, tx, id, 0, &budget, candidates));
        result = node_delete(graph, tx, id);
        TRY(result == -EBUSY ? put_off(graph, tx, id, unfinished) : result);
    }
    return 0;
}

/* ---- Discarding an s-node ---- */

static int keep_edge(void *out, const struct edge *edge)
{
    *(struct edge *)out = *edge;
    return 1;
}

/* Skips over the other forms of each type, which may be millions of edges. */
static int cut_links(struct graph *graph, struct tx *tx, node_id end)
{
    for (struct edge_range range = {.source = end};;) {
        struct edge edge;
        int found = edge_list(graph, tx, &range, keep_edge, &edge);
        if (found <= 0)
            return found;
        range.after = (struct edge_cursor){edge.type, EDGE_KEYED, UINT64_MAX};
        if (edge.form == EDGE_BACKLINK)
            TRY(link_delete(graph, tx, edge.target, edge.type, end));
        else if (edge.form == EDGE_LINK)
            TRY(link_delete(graph, tx, end, edge.type, edge.target));
    }
}

static int discard_unless_wanted(struct graph *graph, struct tx *tx, snode_id id)
{
    struct snode snode;
    TRY(snode_load(graph, tx, id, &snode));
    TRY(cut_links(graph, tx, snode_node(id)));
    TRY(snode_load(graph, tx, id, &snode));
    return snode.head.edges_in ? -EBUSY : todo_add(graph, tx, id, TODO_DISCARD);
}

int snode_discard(struct graph *graph, struct tx *tx, snode_id id)
{
    struct tx_savepoint savepoint;
    tx_nest(tx, &savepoint);
    int result = discard_unless_wanted(graph, tx, id);
    tx_unnest(tx, &savepoint, result != -EBUSY);
    return result;
}

/* ---- Finishing in steps ---- */

enum step_outcome {
    STEP_DONE,
    STEP_MORE,
    STEP_ONLY_RINGS,
};

static int finish_step(struct graph *graph, struct tx *tx, snode_id id, struct vec *candidates)
{
    struct snode snode;
    int result = snode_load(graph, tx, id, &snode);
    if (result == -ESTALE || (result == 0 && !(snode.head.todo & (TODO_COLLECT | TODO_DISCARD))))
        return STEP_DONE;
    TRY(result);
    tx_use_reserve(tx);

    bool discard = snode.head.todo & TODO_DISCARD;
    size_t budget = STEP_EDGES / 2;
    candidates->count = 0;
    TRY(cut_edges(graph, tx, snode_node(id), discard ? 0 : EDGE_GARBAGE, &budget, candidates));
    if (budget < STEP_EDGES / 2) {
        TRY(graph_collect(graph, tx, candidates, NULL));
        return STEP_MORE;
    }
    if (discard && snode.head.nodes > 0)
        return STEP_ONLY_RINGS;
    TRY(discard ? snode_delete(graph, tx, id) : todo_remove(graph, tx, id, TODO_COLLECT));
    return STEP_DONE;
}

static int run_steps(struct graph *graph, snode_id id, const bool *stop)
{
    struct vec candidates = {0};
    int outcome = STEP_MORE;
    while (outcome == STEP_MORE && !(stop && __atomic_load_n(stop, __ATOMIC_RELAXED)))
        outcome = TX_WRITE(graph->store->journal, tx, finish_step(graph, tx, id, &candidates));
    vec_free(&candidates);
    return outcome;
}

int graph_finish(struct graph *graph, snode_id id, const bool *stop)
{
    int outcome = run_steps(graph, id, stop);
    if (outcome == STEP_ONLY_RINGS) {
        uint64_t found = 0;
        TRY(graph_sweep(graph, id, &found));
    }
    return MIN(outcome, 0);
}

/* ---- Sweeping ---- */

struct sweep {
    struct graph *graph;
    snode_id id;
    struct tally reached;
    struct vec frontier, members, candidates; /* node_id */
    uint64_t lost;
};

static int reach_target(void *context, const struct edge *edge)
{
    struct sweep *sweep = context;
    if (node_is_snode(edge->target))
        return 0;
    struct tally_entry *entry = tally_add(&sweep->reached, edge->target.v);
    if (!entry)
        return -ENOMEM;
    return entry->in++ ? 0 : push_node(&sweep->frontier, edge->target);
}

static int mark(struct sweep *sweep, struct tx *tx)
{
    struct snode snode;
    tally_free(&sweep->reached);
    sweep->frontier.count = 0;
    sweep->lost = 0;
    int result = snode_load(sweep->graph, tx, sweep->id, &snode);
    if (result < 0 || snode.head.kind != SNODE_APPLICATION)
        return result == -ESTALE ? 0 : result;

    struct edge_range range = {.source = snode_node(sweep->id)};
    TRY(edge_list(sweep->graph, tx, &range, reach_target, sweep));
    while (sweep->frontier.count > 0) {
        struct node node;
        range.source = ((node_id *)sweep->frontier.items)[--sweep->frontier.count];
        TRY(node_watch(sweep->graph, tx, range.source, &node));
        if (node.edges_out > 0)
            TRY(edge_list(sweep->graph, tx, &range, reach_target, sweep));
    }
    sweep->lost = snode.head.nodes - MIN(snode.head.nodes, sweep->reached.count);
    return 0;
}

static int note_member(void *context, const struct node *node)
{
    struct sweep *sweep = context;
    if (node_owner(node->id).v != sweep->id.v || tally_find(&sweep->reached, node->id.v))
        return 0;
    return push_node(&sweep->members, node->id);
}

/* Cutting one node's edges opens its ring, and counting does the rest. 1 if it cut anything. */
static int open_rings(struct sweep *sweep, struct tx *tx, size_t allowance)
{
    TRY(mark(sweep, tx));
    tx_use_reserve(tx);
    sweep->candidates.count = 0;
    size_t budget = allowance;
    const node_id *members = sweep->members.items;
    for (size_t i = 0; i < sweep->members.count && sweep->lost > 0 && budget > 0; i++) {
        if (tally_find(&sweep->reached, members[i].v))
            continue;
        struct node node;
        int result = node_probe(sweep->graph, tx, members[i], true, &node);
        if (result == -ESTALE)
            continue;
        TRY(result);
        TRY(push_node(&sweep->candidates, node.id));
        TRY(cut_edges(sweep->graph, tx, node.id, 0, &budget, &sweep->candidates));
        budget -= budget > 0 && node.edges_in == 0;
    }
    TRY(graph_collect(sweep->graph, tx, &sweep->candidates, NULL));
    return budget < allowance;
}

static int sweep_snode(struct sweep *sweep, uint64_t *found)
{
    struct graph *graph = sweep->graph;
    struct journal *journal = graph->store->journal;
    TRY(TX_READ(journal, tx, mark(sweep, tx)));
    if (sweep->lost == 0)
        return 0;
    *found += sweep->lost;

    /* The pool may be changing, so this gives only suspects, which each round checks. */
    TRY(journal_checkpoint(journal));
    TRY(graph_walk_nodes(graph, &(struct report){0}, note_member, sweep));
    for (size_t allowance = SWEEP_EDGES;;) {
        int progress = TX_WRITE(journal, tx, open_rings(sweep, tx, allowance));
        if (progress == -ENOSPC && allowance > 1)
            allowance /= 2;
        else if (progress <= 0)
            return progress;
        TRY(run_steps(graph, sweep->id, NULL));
    }
}

int graph_sweep(struct graph *graph, snode_id id, uint64_t *found)
{
    struct sweep sweep = {.graph = graph, .id = id};
    int result = sweep_snode(&sweep, found);
    tally_free(&sweep.reached);
    vec_free(&sweep.frontier);
    vec_free(&sweep.members);
    vec_free(&sweep.candidates);
    return result;
}
