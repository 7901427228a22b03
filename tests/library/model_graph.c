/* The graph's part of the model. */
#include <stdio.h>

#include "world.h"

static adapt_label label_of(const struct model_graph *graph, unsigned label)
{
    static const char key[] = "a key that is too long to lie in its entry";
    adapt_type type = graph->types[label % 2];
    switch (label / 2) {
    case 0:
        return adapt_plain(type);
    case 1:
        return adapt_numbered(type, label % 2 ? UINT64_MAX : 0);
    default:
        return adapt_keyed(type, adapt_bytes_of(key, label < 6 ? 3 : sizeof(key)));
    }
}

static void contents_of(const struct model_end *end, uint8_t *bytes)
{
    for (uint32_t i = 0; i < end->size; i++)
        bytes[i] = i < end->zeros_from ? (uint8_t)(end->contents + i + i / 251) : 0;
}

static char *root_name(char name[static 16], unsigned snode)
{
    snprintf(name, 16, "model %u", snode);
    return name;
}

static unsigned edges_in(const struct model_graph *graph, unsigned end)
{
    unsigned count = graph->ends[end].is_root;
    for (const struct model_end *from = graph->ends; from < graph->ends + WORLD_ENDS; from++)
        for (unsigned label = 0; label < WORLD_LABELS; label++)
            count += from->targets[label] == end + 1;
    return count;
}

static unsigned edges_out(const struct model_end *end)
{
    unsigned count = 0;
    for (unsigned label = 0; label < WORLD_LABELS; label++)
        count += end->targets[label] != 0;
    return count;
}

/* Each gives its end one edge out and one in. */
static unsigned tag_ends(const struct model_graph *graph, unsigned end)
{
    unsigned count = __builtin_popcount(graph->ends[end].tagged);
    for (unsigned from = 0; from < WORLD_SNODES; from++)
        count += graph->ends[from].tagged >> end & 1;
    return count;
}

static unsigned nodes_of(const struct model_graph *graph, unsigned snode)
{
    unsigned count = 0;
    for (unsigned i = WORLD_SNODES; i < WORLD_ENDS; i++)
        count += graph->ends[i].exists && graph->ends[i].owner == snode;
    return count;
}

static void forget(struct model_end *end)
{
    *end = (struct model_end){.handle = end->handle};
}

int model_graph_start(adapt_txn *txn, struct model_graph *graph)
{
    *graph = (struct model_graph){0};
    TRY(adapt_type_define(txn, "first", &graph->types[0]));
    return adapt_type_define(txn, "second", &graph->types[1]);
}

struct step {
    adapt_txn *txn;
    struct model_graph *graph;
    uint64_t *seed;
    struct error *why;
    unsigned index;
    struct model_end *end;
    int stale; /* what a call on the end gives, if nothing else is wrong */
};

static uint32_t some_size(uint64_t *seed)
{
    return chance_below(seed, chance_below(seed, 8) ? 200 : WORLD_NODE_MAX);
}

static int create(const struct step *step)
{
    struct model_end made = {.exists = true, .owner = step->index};
    if (step->index < WORLD_SNODES) {
        EXPECT_RESULT(step->why, adapt_snode_create(step->txn, 0600, &made.handle), 0);
        *step->end = made;
        return 0;
    }
    uint8_t bytes[WORLD_NODE_MAX];
    made.owner = chance_below(step->seed, WORLD_SNODES);
    made.tag = 1 + chance_below(step->seed, 3);
    made.size = made.zeros_from = some_size(step->seed);
    made.contents = chance(step->seed);
    contents_of(&made, bytes);
    const struct model_end *owner = &step->graph->ends[made.owner];
    EXPECT_RESULT(
        step->why,
        adapt_node_create(step->txn, owner->handle, made.tag, bytes, made.size, &made.handle),
        owner->exists ? 0 : ADAPT_STALE);
    if (!owner->exists)
        return 0;
    *step->end = made;

    /* Most get attached, or the graph would stay empty. */
    struct model_end *from = &step->graph->ends[chance_below(step->seed, WORLD_ENDS)];
    unsigned label = chance_below(step->seed, WORLD_LABELS);
    from = from->exists && from->owner == made.owner ? from : &step->graph->ends[made.owner];
    if (chance_below(step->seed, 5) == 0)
        return 0;
    from->targets[label] = step->index + 1;
    EXPECT_RESULT(
        step->why,
        adapt_edge_set(step->txn, from->handle, label_of(step->graph, label), made.handle), 0);
    return 0;
}

static int delete (const struct step *step)
{
    const struct model_graph *graph = step->graph;
    bool is_snode = step->index < WORLD_SNODES;
    int expected = step->stale;
    if (edges_in(graph, step->index) || edges_out(step->end) || tag_ends(graph, step->index))
        expected = ADAPT_HAS_EDGES;
    if (is_snode && nodes_of(graph, step->index))
        expected = ADAPT_HAS_NODES;
    EXPECT_RESULT(step->why,
                  (is_snode ? adapt_snode_delete : adapt_node_delete)(step->txn, step->end->handle),
                  expected);
    if (expected == 0)
        forget(step->end);
    return 0;
}

static int change_node(const struct step *step)
{
    uint8_t bytes[WORLD_NODE_MAX];
    struct model_end changed = *step->end;
    uint32_t tag = chance_below(step->seed, 4) ? changed.tag : 2;
    int expected = changed.exists && tag != changed.tag ? ADAPT_WRONG_TAG : step->stale;
    int result;
    switch (chance_below(step->seed, 3)) {
    case 0:
        changed.size = some_size(step->seed);
        changed.zeros_from = MIN(changed.zeros_from, changed.size);
        result = adapt_node_resize(step->txn, changed.handle, tag, changed.size);
        break;
    case 1:
        changed.tag = 1 + chance_below(step->seed, 3);
        result = adapt_node_retag(step->txn, changed.handle, tag, changed.tag);
        break;
    default:
        changed.contents = chance(step->seed);
        changed.zeros_from = changed.size;
        contents_of(&changed, bytes);
        size_t half = changed.size / 2;
        result = adapt_node_write(step->txn, changed.handle, tag, half, bytes + half,
                                  changed.size - half);
        result = result ? result : adapt_node_write(step->txn, changed.handle, tag, 0, bytes, half);
    }
    EXPECT_RESULT(step->why, result, expected);
    if (expected == 0)
        *step->end = changed;
    return 0;
}

static int change_snode(const struct step *step)
{
    struct model_end *end = step->end;
    unsigned other = chance_below(step->seed, WORLD_SNODES);
    const struct model_end *target = &step->graph->ends[other];
    adapt_type type = step->graph->types[0];
    char name[16];
    if (chance_below(step->seed, 2)) {
        root_name(name, step->index);
        EXPECT_RESULT(step->why,
                      end->is_root ? adapt_root_delete(step->txn, name)
                                   : adapt_root_create(step->txn, name, end->handle),
                      step->stale);
        end->is_root ^= end->exists;
        return 0;
    }
    bool adds = chance_below(step->seed, 2);
    int expected = adds != (end->tagged >> other & 1) ? 0 : adds ? ADAPT_EXISTS : ADAPT_NOT_FOUND;
    expected = end->exists && target->exists ? expected : ADAPT_STALE;
    EXPECT_RESULT(
        step->why,
        (adds ? adapt_tag_add : adapt_tag_remove)(step->txn, end->handle, type, target->handle),
        expected);
    end->tagged ^= (expected == 0) << other;
    return 0;
}

static int change_edge(const struct step *step)
{
    unsigned label = chance_below(step->seed, WORLD_LABELS);
    unsigned other = chance_below(step->seed, WORLD_ENDS);
    unsigned choice = chance_below(step->seed, 4);
    const struct model_end *target = &step->graph->ends[other];
    uint8_t *slot = &step->end->targets[label];
    adapt_label name = label_of(step->graph, label);
    if (choice == 0) {
        EXPECT_RESULT(step->why, adapt_edge_delete(step->txn, step->end->handle, name),
                      step->end->exists && !*slot ? ADAPT_NOT_FOUND : step->stale);
        *slot = 0;
        return 0;
    }
    int expected = 0;
    if (!step->end->exists || !target->exists)
        expected = ADAPT_STALE;
    else if (choice == 1 && *slot)
        expected = ADAPT_EXISTS;
    else if (other >= WORLD_SNODES && target->owner != step->end->owner)
        expected = ADAPT_FOREIGN;
    EXPECT_RESULT(step->why,
                  (choice == 1 ? adapt_edge_create : adapt_edge_set)(step->txn, step->end->handle,
                                                                     name, target->handle),
                  expected);
    *slot = expected == 0 ? other + 1 : *slot;
    return 0;
}

int model_graph_step(adapt_txn *txn, struct model_graph *graph, uint64_t *seed, struct error *why)
{
    unsigned index = chance_below(seed, chance_below(seed, 5) ? WORLD_ENDS : WORLD_SNODES);
    struct model_end *end = &graph->ends[index];
    const struct step step = {txn, graph, seed, why, index, end, end->exists ? 0 : ADAPT_STALE};
    unsigned choice = chance_below(seed, 10);
    if (!end->exists && chance_below(seed, 4))
        return create(&step);
    if (choice == 0)
        return delete (&step);
    if (choice < 4)
        return index < WORLD_SNODES ? change_snode(&step) : change_node(&step);
    return change_edge(&step);
}

unsigned model_graph_collect(struct model_graph *graph, bool rings)
{
    uint32_t reached = (1U << WORLD_SNODES) - 1;
    for (unsigned round = 0; round < WORLD_ENDS * WORLD_ENDS; round++)
        for (unsigned label = 0; label < WORLD_LABELS; label++)
            if (reached >> round % WORLD_ENDS & 1)
                reached |= 1U << graph->ends[round % WORLD_ENDS].targets[label] >> 1;
    unsigned count = 0;
    for (unsigned i = WORLD_SNODES; i < WORLD_ENDS; i++) {
        if (graph->ends[i].exists && !(reached >> i & 1) && (rings || edges_in(graph, i) == 0)) {
            forget(&graph->ends[i]);
            count++;
            i = WORLD_SNODES - 1;
        }
    }
    return count;
}

static int compare_edges(adapt_txn *txn, const struct model_graph *graph, unsigned index,
                         struct error *why)
{
    const struct model_end *end = &graph->ends[index];
    for (unsigned label = 0; label < WORLD_LABELS; label++) {
        adapt_node target;
        unsigned other = end->targets[label];
        EXPECT_RESULT(why, adapt_edge_follow(txn, end->handle, label_of(graph, label), &target),
                      other ? 0 : ADAPT_NOT_FOUND);
        EXPECT(why, !other || !memcmp(&target, &graph->ends[other - 1].handle, sizeof(target)));
    }
    adapt_edges *edges;
    adapt_edge edge;
    unsigned listed = 0;
    int result = adapt_edges_open(end->handle, (adapt_type){0}, &edges);
    while (result >= 0 && (result = adapt_edges_next(txn, edges, &edge)) > 0)
        listed++;
    adapt_edges_close(edges);
    EXPECT(why, result == 0 && listed == edges_out(end) + tag_ends(graph, index));
    return 0;
}

static int compare_snode(adapt_txn *txn, const struct model_graph *graph, unsigned index,
                         struct error *why)
{
    const struct model_end *end = &graph->ends[index];
    adapt_snode_info info;
    adapt_node root;
    EXPECT_RESULT(why, adapt_root_get(txn, root_name((char[16]){0}, index), &root),
                  end->is_root ? 0 : ADAPT_NOT_FOUND);
    EXPECT(why, !end->is_root || root.id == end->handle.id);
    EXPECT_RESULT(why, adapt_snode_stat(txn, end->handle, &info), end->exists ? 0 : ADAPT_STALE);
    EXPECT(why, !end->exists || (info.nodes == nodes_of(graph, index) &&
                                 info.edges_in == edges_in(graph, index) + tag_ends(graph, index)));
    return 0;
}

static int compare_node(adapt_txn *txn, const struct model_graph *graph, unsigned index,
                        struct error *why)
{
    const struct model_end *end = &graph->ends[index];
    uint8_t bytes[WORLD_NODE_MAX];
    adapt_node_info info;
    adapt_bytes view;
    EXPECT_RESULT(why, adapt_node_stat(txn, end->handle, &info), end->exists ? 0 : ADAPT_STALE);
    if (!end->exists)
        return 0;
    EXPECT(why, info.tag == end->tag && info.edges_in == edges_in(graph, index) &&
                    info.snode.id == graph->ends[end->owner].handle.id);
    EXPECT_RESULT(why, adapt_node_view(txn, end->handle, end->tag, &view), 0);
    contents_of(end, bytes);
    EXPECT(why, view.size == end->size && memcmp(view.data, bytes, view.size) == 0);
    EXPECT(why, (uintptr_t)view.data % 16 == 0);
    return 0;
}

int model_graph_compare(adapt_txn *txn, const struct model_graph *graph, struct error *why)
{
    for (unsigned i = 0; i < WORLD_ENDS; i++) {
        TRY((i < WORLD_SNODES ? compare_snode : compare_node)(txn, graph, i, why));
        if (graph->ends[i].exists)
            TRY(compare_edges(txn, graph, i, why));
    }
    return 0;
}
