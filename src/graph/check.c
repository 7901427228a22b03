/*
 * The graph's part of the checker. It counts the edges of each end, then meets every node and every
 * s-node and compares; what was counted but never met does not exist.
 */
#include <inttypes.h>

#include "edge_table.h"
#include "tally.h"

/* Stands in an end's count of incoming edges once the end has been met. */
#define MET UINT32_MAX

struct check {
    struct graph *graph;
    struct audit *audit;
    struct report *report;
    struct tally ends;   /* edge counts, modulo 2^32 */
    struct tally owners; /* `out` counts an s-node's nodes, modulo 2^32 */
    uint64_t snodes;
    uint64_t with_todo;
};

/* ---- Edges ---- */

static int twin_target(struct graph *graph, struct tx *tx, const struct edge *edge)
{
    struct edge_name twin = {.source = edge->target,
                             .type = edge->type,
                             .form = edge->form == EDGE_LINK ? EDGE_BACKLINK : EDGE_LINK,
                             .number = edge->source.v};
    node_id target;
    return edge_follow(graph, tx, &twin, &target);
}

static const char *edge_fault(struct graph *graph, const struct edge *edge)
{
    if (!node_is_snode(edge->target) && node_owner(edge->target).v != node_owner(edge->source).v)
        return "it leads into another s-node";
    if (edge->form >= EDGE_LINK &&
        TX_READ(graph->store->journal, tx, twin_target(graph, tx, edge)) < 0)
        return "it is half of a link";
    return NULL;
}

static int count_edge(void *context, const struct edge *edge)
{
    struct check *check = context;
    bool has_ends = edge->source.v && edge->target.v;
    const char *fault = has_ends ? edge_fault(check->graph, edge) : "it lacks an end";
    if (fault)
        report_problem(check->report, "edge of type %u from %#" PRIx64 " to %#" PRIx64 ": %s",
                       edge->type, edge->source.v, edge->target.v, fault);
    if (!has_ends)
        return 0;
    struct tally_entry *end = tally_add(&check->ends, edge->source.v);
    if (!end)
        return -ENOMEM;
    end->out++;
    end = tally_add(&check->ends, edge->target.v);
    if (!end)
        return -ENOMEM;
    end->in++;
    return 0;
}

/* Returns what was counted, and notes that the ID has been met. */
static struct tally_entry meet(struct tally *tally, uint64_t id)
{
    struct tally_entry *entry = tally_find(tally, id);
    if (!entry)
        return (struct tally_entry){0};
    struct tally_entry counted = *entry;
    entry->in = MET;
    return counted;
}

static void compare_edges(struct check *check, node_id id, uint32_t in, uint64_t out)
{
    struct tally_entry counted = meet(&check->ends, id.v);
    if (counted.in == in && counted.out == (uint32_t)out)
        return;
    bool is_snode = node_is_snode(id);
    report_problem(check->report,
                   is_snode ? "s-node %" PRIu64 ": it counts %u edges in and %" PRIu64
                              " out, but has %u and %u"
                            : "node %#" PRIx64 ": it counts %u edges in and %" PRIu64
                              " out, but has %u and %u",
                   is_snode ? node_owner(id).v : id.v, in, out, counted.in, counted.out);
}

/* ---- Nodes ---- */

struct body_claim {
    struct audit *audit;
    snode_id owner;
};

static int claim_extent(struct tx *tx, void *context, struct extent extent, bool is_list)
{
    (void)tx;
    (void)is_list;
    const struct body_claim *claim = context;
    return audit_extent(claim->audit, extent, SPACE_NODE_BODY, claim->owner) ? 0 : -EIO;
}

static int check_node(void *context, const struct node *node)
{
    struct check *check = context;
    snode_id owner = node_owner(node->id);
    audit_object(check->audit, node_offset(node->id), node->home_size, SPACE_NODE, owner);
    if (node->flags & NODE_SCATTERED) {
        struct body_claim claim = {check->audit, owner};
        if (TX_READ(check->graph->store->journal, tx,
                    body_extents(tx, node, claim_extent, &claim)) < 0)
            report_problem(check->report, "node %#" PRIx64 ": its extent list is damaged",
                           node->id.v);
    } else if (node_has_body(node)) {
        audit_object(check->audit, node->bytes_at, body_capacity(node), SPACE_NODE_BODY, owner);
    }
    compare_edges(check, node->id, node->edges_in, node->edges_out);

    /* Plus one, as a damaged header may name s-node 0. */
    struct tally_entry *entry = tally_add(&check->owners, (uint64_t)owner.v + 1);
    if (!entry)
        return -ENOMEM;
    entry->out++;
    return 0;
}

/* A damaged map hides nodes that edges still lead to. Claiming them lets the map be rebuilt. */
static int check_hidden_nodes(struct check *check)
{
    for (size_t i = 0; i < check->ends.capacity; i++) {
        const struct tally_entry *end = &check->ends.entries[i];
        node_id id = NODE(end->id);
        struct node node;
        if (end->id && end->in != MET && !node_is_snode(id) &&
            !idle_node(check->graph, node_offset(id), &node) && node.id.v == id.v)
            TRY(check_node(check, &node));
    }
    return 0;
}

/* ---- S-nodes ---- */

static void check_snode(struct check *check, snode_id id, pool_off at)
{
    struct snode_head head;
    bool sealed = idle_unit(check->graph, at, &head, sizeof(head));
    const char *fault = sealed ? snode_head_fault(&head, id) : "its checksum is wrong";
    uint32_t nodes = meet(&check->owners, (uint64_t)id.v + 1).out;
    check->snodes++;
    if (fault || id.v == 0) {
        report_problem(check->report, "s-node %u at %#" PRIx64 ": %s", id.v, at.v,
                       fault ? fault : "that index is never used");
        meet(&check->ends, snode_node(id).v);
        return;
    }
    compare_edges(check, snode_node(id), head.edges_in, head.edges_out);
    if ((uint32_t)head.nodes != nodes)
        report_problem(check->report, "s-node %u: it counts %" PRIu64 " nodes, but has %u", id.v,
                       head.nodes, nodes);
    check->with_todo += head.todo != 0;
    uint64_t secrets = 0;
    if (head.flags & SNODE_WIPE &&
        (!idle_word(check->graph, graph_anchor(0, GRAPH_ANCHOR_SECRETS), &secrets) || !secrets))
        report_problem(check->report,
                       "s-node %u: it is marked for secure deletion, but the pool "
                       "says that none is",
                       id.v);
}

/* Reads a word of the s-node table and claims its page. False if there is nothing to go into. */
static bool enter_table_word(struct check *check, pool_off at, uint64_t *word)
{
    bool sound = idle_word(check->graph, at, word);
    if (sound && *word == 0)
        return false;
    if (!sound || (*word & SNODE_WORD_LOW_MASK) == 0 ||
        !pool_holds(check->graph->pool, snode_word_page(*word), POOL_PAGE)) {
        report_problem(check->report, "s-node table at %#" PRIx64 ": a word is damaged", at.v);
        return false;
    }
    return audit_object(check->audit, snode_word_page(*word), POOL_PAGE, SPACE_SNODES, SNODE(0));
}

static void check_table(struct check *check, uint32_t first_group, uint64_t top)
{
    uint64_t groups = 0;
    for (uint32_t i = 0; i < SNODE_TABLE_WORDS; i++) {
        uint64_t word;
        if (!enter_table_word(check, off_add(snode_word_page(top), i * sizeof(word)), &word))
            continue;
        groups++;
        for (uint32_t bit = 0; bit < SNODE_GROUP_SIZE; bit++)
            if (word >> bit & 1)
                check_snode(check, SNODE((first_group + i) * SNODE_GROUP_SIZE + bit),
                            off_add(snode_word_page(word), bit * SNODE_SIZE));
    }
    if (groups != (top & SNODE_WORD_LOW_MASK))
        report_problem(check->report,
                       "s-node table at %#" PRIx64 ": it counts %" PRIu64
                       " groups, but has %" PRIu64,
                       snode_word_page(top).v, top & SNODE_WORD_LOW_MASK, groups);
}

static void check_snodes(struct check *check)
{
    struct graph *graph = check->graph;
    for (uint32_t group = 0; group < SNODE_GROUPS; group += SNODE_TABLE_WORDS) {
        uint64_t top;
        if (enter_table_word(check, snode_top_at(graph, group), &top))
            check_table(check, group, top);
    }
    uint64_t count = 0;
    if (TX_READ(graph->store->journal, tx, snode_count(graph, tx, &count)) < 0 ||
        count != check->snodes)
        report_problem(check->report, "the count of s-nodes is %" PRIu64 ", but there are %" PRIu64,
                       count, check->snodes);
    struct snode catalog;
    if (TX_READ(graph->store->journal, tx, snode_watch(graph, tx, SNODE_CATALOG, &catalog)) < 0 ||
        catalog.head.kind != SNODE_SYSTEM)
        report_problem(check->report, "the catalog of roots and edge types is missing");
}

static void report_unmet(struct check *check)
{
    for (size_t i = 0; i < check->ends.capacity; i++) {
        const struct tally_entry *end = &check->ends.entries[i];
        if (end->id && end->in != MET)
            report_problem(check->report,
                           "node %#" PRIx64 " does not exist, but has %u edges in and %u out",
                           end->id, end->in, end->out);
    }
    for (size_t i = 0; i < check->owners.capacity; i++) {
        const struct tally_entry *owner = &check->owners.entries[i];
        if (owner->id && owner->in != MET)
            report_problem(check->report, "s-node %" PRIu64 " does not exist, but has %u nodes",
                           owner->id - 1, owner->out);
    }
}

/* ---- To-do lists ---- */

static uint64_t check_list(struct check *check, unsigned lane)
{
    struct graph *graph = check->graph;
    uint64_t member = 0;
    uint64_t members = 0;
    bool sound = idle_word(graph, graph_anchor(lane, GRAPH_ANCHOR_TODO), &member);
    for (uint64_t previous = 0; sound && member; members++) {
        struct snode snode;
        struct todo_links links = {0};
        sound = member < SNODE_LIMIT &&
                TX_READ(graph->store->journal, tx,
                        snode_watch(graph, tx, SNODE((uint32_t)member), &snode)) == 0 &&
                snode.head.todo && snode.head.todo_lane == lane &&
                idle_unit(graph, off_add(snode.at, SNODE_TODO_AT), &links, sizeof(links)) &&
                links.previous == previous;
        previous = member;
        member = sound ? links.next : member;
    }
    if (!sound)
        report_problem(check->report, "to-do list %u is damaged at s-node %" PRIu64, lane, member);
    return members;
}

static void check_lists(struct check *check)
{
    uint64_t members = 0;
    for (unsigned lane = 0; lane < POOL_LANES_MAX; lane++)
        members += check_list(check, lane);
    if (members != check->with_todo)
        report_problem(check->report,
                       "%" PRIu64
                       " s-nodes have unfinished work, but the to-do lists hold %" PRIu64,
                       check->with_todo, members);
}

static int check_all(struct check *check)
{
    struct graph *graph = check->graph;
    audit_object(check->audit, graph->roots, GRAPH_ROOTS_SIZE, SPACE_SNODES, SNODE(0));
    TRY(edge_table_walk(
        &(struct edge_table_walk){graph, check->report, check->audit, count_edge, check, {0}}));
    TRY(graph_walk_nodes(graph, check->report, check_node, check));
    TRY(check_hidden_nodes(check));
    check_snodes(check);
    report_unmet(check);
    check_lists(check);
    return 0;
}

int graph_check(struct graph *graph, struct audit *audit, struct report *report)
{
    struct check check = {.graph = graph, .audit = audit, .report = report};
    int result = check_all(&check);
    tally_free(&check.ends);
    tally_free(&check.owners);
    return result;
}
