/* The `graph` view: the whole graph store, or what lies around one file or node. */
#include <stdlib.h>
#include <unistd.h>

#include "dump_graph.h"

/* About as much as Graphviz lays out in a moment. */
#define ARROWS_MAX 1000

/* ---- The whole graph ---- */

static int draw_snode(void *context, const struct snode *snode)
{
    struct vertex vertex = vertex_of_snode(snode);
    drawing_vertex(context, &vertex);
    return 0;
}

static int draw_node(void *context, const struct node *node)
{
    struct vertex vertex = vertex_of_node(node);
    drawing_vertex(context, &vertex);
    return dump_step(context);
}

static int draw_edge(void *context, const struct edge *edge)
{
    struct dump *dump = context;
    struct arrow arrow = arrow_of_edge(edge);
    if (edge->form != EDGE_BACKLINK || dump->query->format != DUMP_DOT)
        drawing_arrow(dump, &arrow);
    return dump_step(dump);
}

static int draw_all(struct dump *dump)
{
    struct graph *graph = dump->fs->graph;
    struct report *report = &dump->report;

    drawing_begin(dump);
    TRY(dump_each_snode(dump, draw_snode, dump, true));
    TRY(graph_walk_nodes(graph, report, draw_node, dump));
    drawing_turn(dump);
    TRY(graph_walk_edges(graph, report, draw_edge, dump));
    drawing_end(dump, false);
    return 0;
}

/* ---- A neighbourhood: breadth first, as far as the borders of the subject's s-node ---- */

struct neighbourhood {
    struct dump *dump;
    size_t vertex_count;
    size_t arrow_count;
    bool truncated;
    node_id ids[ARROWS_MAX + 1]; /* 0 for extents and areas */
    struct vertex vertices[ARROWS_MAX + 1];
    struct arrow arrows[ARROWS_MAX]; /* with keys on the heap */
};

static struct vertex describe(struct dump *dump, node_id id)
{
    struct graph *graph = dump->fs->graph;
    struct vertex vertex = {.kind = "unknown", .owner = node_owner(id)};
    struct snode snode;
    struct node node;

    id_text(vertex.id, id);
    if (!dump_may(dump, node_owner(id), R_OK))
        return vertex;
    int result = node_is_snode(id)
                     ? DUMP_READ(dump, tx, snode_watch(graph, tx, vertex.owner, &snode))
                     : DUMP_READ(dump, tx, node_watch(graph, tx, id, &node));
    if (!dump_readable(dump, result, "%s", vertex.id))
        return vertex;
    return node_is_snode(id) ? vertex_of_snode(&snode) : vertex_of_node(&node);
}

static void add_vertex(struct neighbourhood *near, node_id id, const struct vertex *vertex)
{
    for (size_t i = 0; id.v && i < near->vertex_count; i++)
        if (near->ids[i].v == id.v)
            return;
    near->ids[near->vertex_count] = id;
    near->vertices[near->vertex_count++] = vertex ? *vertex : describe(near->dump, id);
}

/* Adds an arrow and its target, which is `id` or else `vertex`. Gives 1 when there is no room. */
static int add_arrow(struct neighbourhood *near, struct arrow arrow, node_id id,
                     const struct vertex *vertex)
{
    near->truncated = near->arrow_count == ARROWS_MAX;
    if (near->truncated)
        return 1;
    void *key = malloc(arrow.key_size + 1);
    if (!key)
        return -ENOMEM;
    arrow.key = arrow.key_size ? memcpy(key, arrow.key, arrow.key_size) : key;
    if (arrow.implied)
        id_text(arrow.source, near->dump->subject);
    if (vertex)
        memcpy(arrow.target, vertex->id, sizeof(arrow.target));
    else
        id_text(arrow.target, id);
    near->arrows[near->arrow_count++] = arrow;
    add_vertex(near, id, vertex);
    return 0;
}

static int add_edge(void *context, const struct edge *edge)
{
    return add_arrow(context, arrow_of_edge(edge), edge->target, NULL);
}

static int add_extent(void *context, const struct data_run *run)
{
    struct neighbourhood *near = context;
    struct vertex extent = {.kind = "extent",
                            .owner = node_owner(near->dump->subject),
                            .offset = run->at.v,
                            .size = run->pages * POOL_PAGE};
    (void)snprintf(extent.id, sizeof(extent.id), "extent:%" PRIu64, run->at.v);
    struct arrow arrow = {
        .implied = "data", .form = EDGE_ENUMERATED, .number = run->page * POOL_PAGE};
    return add_arrow(near, arrow, NODE(0), &extent);
}

static int add_entries(struct neighbourhood *near, snode_id directory)
{
    struct dump *dump = near->dump;
    struct names_item item = {0};

    while (!near->truncated) {
        uint64_t after = item.cookie;
        int count =
            DUMP_READ(dump, tx, names_list(dump->fs->names, tx, directory, after, &item, 1));
        if (count == 0 || !dump_readable(dump, count, "all entries of inode %" PRIu32, directory.v))
            break;
        struct arrow arrow = {
            .implied = "entry", .form = EDGE_KEYED, .key = item.name, .key_size = item.length};
        TRY(add_arrow(near, arrow, snode_node(item.entry.inode), NULL));
    }
    return 0;
}

static int add_directory(struct neighbourhood *near, snode_id directory)
{
    struct dump *dump = near->dump;
    area_id id;

    if (!dump_may(dump, directory, R_OK | X_OK))
        return 0;
    if (DUMP_READ(dump, tx, names_area_of(dump->fs->names, tx, directory, &id)) == 0) {
        struct vertex area = {.kind = "area", .offset = id.v * POOL_PAGE};
        (void)snprintf(area.id, sizeof(area.id), "area:%" PRIu32, id.v);
        TRY(add_arrow(near, (struct arrow){.implied = "area"}, NODE(0), &area));
    }
    return add_entries(near, directory);
}

/* Extents and entries are kept in tables of their own, but are part of the graph all the same. */
static int add_implied(struct neighbourhood *near, snode_id inode)
{
    const char *kind = near->vertices[0].kind;
    bool damaged = false;

    if (strcmp(kind, file_type_name(S_IFDIR)) == 0)
        return add_directory(near, inode);
    if (strcmp(kind, file_type_name(S_IFREG)) == 0)
        TRY(dump_each_run(near->dump, inode, add_extent, near, &damaged));
    dump_readable(near->dump, damaged ? -EIO : 0, "all extents of inode %" PRIu32, inode.v);
    return 0;
}

static int explore(struct neighbourhood *near)
{
    struct dump *dump = near->dump;
    snode_id owner = node_owner(dump->subject);

    add_vertex(near, dump->subject, NULL);
    if (!dump_may(dump, owner, R_OK))
        return 0;
    for (size_t i = 0; i < near->vertex_count && !near->truncated; i++)
        if (node_owner(near->ids[i]).v == owner.v)
            TRY(dump_each_edge(dump, near->ids[i], add_edge, near));
    return near->truncated ? 0 : add_implied(near, owner);
}

static int draw_neighbourhood(struct dump *dump)
{
    struct neighbourhood *near = calloc(1, sizeof(*near));
    if (!near)
        return -ENOMEM;
    near->dump = dump;
    int result = explore(near);
    if (result >= 0) {
        drawing_begin(dump);
        for (size_t i = 0; i < near->vertex_count; i++)
            drawing_vertex(dump, &near->vertices[i]);
        drawing_turn(dump);
        for (size_t i = 0; i < near->arrow_count; i++)
            drawing_arrow(dump, &near->arrows[i]);
        drawing_end(dump, near->truncated);
    }
    for (size_t i = 0; i < near->arrow_count; i++)
        free((void *)near->arrows[i].key);
    free(near);
    return result;
}

int view_graph(struct dump *dump)
{
    if (dump->subject.v == 0 && dump_may_see_all(dump))
        return draw_all(dump);
    if (dump->subject.v == 0)
        dump->subject = snode_node(dump->options.top);
    return draw_neighbourhood(dump);
}
