/* Finding the nodes of an idle pool through the allocator's map, and tracing a byte to its owner.
 */
#include <inttypes.h>

#include "edge_table.h"

const char *idle_node(const struct graph *graph, pool_off at, struct node *node)
{
    struct node_header header;
    if (!idle_unit(graph, at, &header, sizeof(header)))
        return "its checksum is wrong";
    return node_decode(graph->pool, at, &header, node);
}

/* Describes a page that is one node's home as a slab of one object. */
static bool page_holds_nodes(struct page_info *info)
{
    if (info->kind == SPACE_NODE)
        *info = (struct page_info){SPACE_SLAB, info->owner, SPACE_NODE, POOL_PAGE, 1};
    return info->kind == SPACE_SLAB && info->object_kind == SPACE_NODE;
}

int graph_walk_nodes(struct graph *graph, struct report *report, node_visitor *visit, void *context)
{
    for (uint64_t page = POOL_LANES_AT; page < pool_size(graph->pool); page += POOL_PAGE) {
        struct page_info info;
        /* Damage to the map is the allocator's to report. */
        if (alloc_page_info(graph->store->alloc, OFF(page), &info) < 0 || !page_holds_nodes(&info))
            continue;
        for (uint64_t left = info.objects; left; left &= left - 1) {
            pool_off at = OFF(page + (uint64_t)__builtin_ctzll(left) * info.object_size);
            struct node node;
            const char *fault = idle_node(graph, at, &node);
            if (fault) {
                report_problem(report, "node at %#" PRIx64 ": %s", at.v, fault);
                continue;
            }
            int result = visit(context, &node);
            if (result != 0)
                return result;
        }
    }
    return 0;
}

/* ---- Tracing ---- */

struct tracing {
    struct graph *graph;
    pool_off at;
    struct graph_trace *trace;
};

static int extent_holds(struct tx *tx, void *context, struct extent extent, bool is_list)
{
    (void)tx;
    (void)is_list;
    const struct tracing *tracing = context;
    if (tracing->at.v - extent.at.v < extent.pages * POOL_PAGE)
        return -EEXIST;
    return 0;
}

static int body_holds(void *context, const struct node *node)
{
    struct tracing *tracing = context;
    if (!node_has_body(node))
        return 0;
    if (node->flags & NODE_SCATTERED) {
        if (TX_READ(tracing->graph->store->journal, tx,
                    body_extents(tx, node, extent_holds, tracing)) != -EEXIST)
            return 0;
    } else {
        if (tracing->at.v - node->bytes_at.v >= body_capacity(node))
            return 0;
        tracing->trace->start = node->bytes_at;
        tracing->trace->size = body_capacity(node);
    }
    tracing->trace->node = node->id;
    tracing->trace->owner = node_owner(node->id);
    return 1;
}

/* Pages of s-nodes do not say which group they are, so the table is searched. */
static void trace_snode(struct graph *graph, pool_off at, struct graph_trace *trace)
{
    for (uint32_t first = 0; first < SNODE_GROUPS; first += SNODE_TABLE_WORDS) {
        uint64_t top;
        if (!idle_word(graph, snode_top_at(graph, first), &top) || top == 0)
            continue;
        for (uint32_t i = 0; i < SNODE_TABLE_WORDS; i++) {
            uint64_t word;
            if (!idle_word(graph, off_add(snode_word_page(top), i * sizeof(word)), &word) ||
                snode_word_page(word).v != trace->start.v)
                continue;
            uint32_t index = (uint32_t)(at.v % POOL_PAGE / SNODE_SIZE);
            trace->start = OFF(round_down(at.v, SNODE_SIZE));
            trace->size = SNODE_SIZE;
            trace->owner = SNODE(word >> index & 1 ? (first + i) * SNODE_GROUP_SIZE + index : 0);
            return;
        }
    }
}

/* A bucket is shared, but each edge in it belongs to its source. */
static void trace_edge(struct graph *graph, pool_off at, struct graph_trace *trace)
{
    struct bucket_head head;
    struct edge_entry entry;
    uint64_t line = at.v % POOL_PAGE / POOL_LINE;
    pool_off start = OFF(round_down(at.v, POOL_LINE));
    if (trace->size != POOL_PAGE || line < 1 || line > BUCKET_ENTRIES ||
        !idle_unit(graph, trace->start, &head, sizeof(head)) || head.prints[line - 1] == 0 ||
        !idle_unit(graph, start, &entry, sizeof(entry)))
        return;
    *trace = (struct graph_trace){SPACE_EDGES, start, sizeof(entry), node_owner(NODE(entry.source)),
                                  NODE(0)};
}

int graph_trace(struct graph *graph, pool_off at, struct graph_trace *trace)
{
    if (!pool_holds(graph->pool, at, 1))
        return -ERANGE;
    pool_off page = OFF(round_down(at.v, POOL_PAGE));
    struct page_info info;
    TRY(alloc_page_info(graph->store->alloc, page, &info));
    *trace = (struct graph_trace){info.kind, page, POOL_PAGE, info.owner, NODE(0)};
    if (info.kind == SPACE_SLAB) {
        uint64_t index = at.v % POOL_PAGE / info.object_size;
        *trace = (struct graph_trace){info.objects >> index & 1 ? info.object_kind : SPACE_FREE,
                                      off_add(page, index * info.object_size), info.object_size,
                                      SNODE(0), NODE(0)};
    }

    struct node node;
    if (trace->kind == SPACE_NODE && !idle_node(graph, trace->start, &node)) {
        trace->node = node.id;
        trace->owner = node_owner(node.id);
    } else if (trace->kind == SPACE_NODE_BODY) {
        TRY(graph_walk_nodes(graph, &(struct report){0}, body_holds,
                             &(struct tracing){graph, at, trace}));
    } else if (trace->kind == SPACE_SNODES) {
        trace_snode(graph, at, trace);
    } else if (trace->kind == SPACE_EDGES) {
        trace_edge(graph, at, trace);
    }
    return 0;
}
