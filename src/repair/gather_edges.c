/* Finding edges: every entry of every bucket, with no help from the directories above them. */
#include "edge_table.h"
#include "repair_private.h"

static int add_edge(struct repair *repair, struct edge edge, bool doubtful)
{
    struct found_edge found = {.edge = edge, .doubtful = doubtful};
    if (edge.form == EDGE_PLAIN || edge.form == EDGE_KEYED)
        found.edge.number = 0;
    TRY(append_text(&repair->edge_text, edge.key, edge.key_size, &found.text_at));
    return append(&repair->edges, &found, sizeof(found));
}

/* An application's nodes show that their s-node is an application's, if its head is lost. */
static int learn_owner(struct repair *repair, node_id id)
{
    struct node node;
    struct found_snode *owner = found_snode(repair, node_owner(id));
    if (node_is_snode(id) || (owner && owner->inode.snode.head.kind != 0) ||
        idle_node(&repair->reader, node_offset(id), &node) || node.id.v != id.v ||
        (node.flags & (NODE_APPLICATION | NODE_IN_FILE)) != NODE_APPLICATION)
        return 0;
    owner = found_snode_add(repair, node_owner(id));
    if (!owner)
        return -ENOMEM;
    found_snode_make_up(owner, SNODE_APPLICATION, 0);
    owner->kept = true;
    return 0;
}

static int gather_edge(struct repair *repair, pool_off at, bool doubtful)
{
    struct edge_entry entry;
    uint8_t key[EDGE_KEY_MAX];
    struct edge edge;
    if (!idle_unit(&repair->reader, at, &entry, sizeof(entry)) ||
        edge_entry_fault(repair->old->pool, &entry) ||
        TX_READ(repair->old->journal, tx, entry_edge(tx, &entry, key, &edge)) < 0 ||
        node_owner(edge.source).v == 0 || node_owner(edge.target).v == 0)
        return 0;
    TRY(learn_owner(repair, edge.target));
    TRY(add_edge(repair, edge, doubtful));
    if (edge.form < EDGE_LINK)
        return 0;
    /* Either half of a link brings the other back. */
    struct edge twin = edge;
    twin.source = edge.target;
    twin.target = edge.source;
    twin.number = edge.source.v;
    twin.form = edge.form == EDGE_LINK ? EDGE_BACKLINK : EDGE_LINK;
    return add_edge(repair, twin, doubtful);
}

/* An entry that was freed keeps its seal, so without the bucket's head all are in doubt. */
static int gather_bucket(struct repair *repair, pool_off bucket, bool is_certain)
{
    struct bucket_head head;
    bool has_head = idle_unit(&repair->reader, bucket, &head, sizeof(head));
    for (unsigned i = 0; i < BUCKET_ENTRIES; i++)
        if (!has_head || head.prints[i])
            TRY(gather_edge(repair, bucket_entry_at(bucket, i), !has_head || !is_certain));
    return 0;
}

static int compare_names(const struct edge *a, const struct edge *b)
{
    int order = COMPARE(a->source.v, b->source.v);
    order = order ? order : COMPARE(a->type, b->type);
    order = order ? order : COMPARE(a->form, b->form);
    order = order ? order : COMPARE(a->number, b->number);
    order = order ? order : COMPARE(a->key_size, b->key_size);
    return order ? order : memcmp(a->key, b->key, a->key_size);
}

static int compare_edges(const void *left, const void *right)
{
    const struct found_edge *a = left, *b = right;
    int order = compare_names(&a->edge, &b->edge);
    return order ? order : COMPARE(a->doubtful, b->doubtful);
}

static bool target_exists(const struct repair *repair, node_id id)
{
    struct node node;
    if (node_is_snode(id))
        return found_snode(repair, node_owner(id)) != NULL;
    return !idle_node(&repair->reader, node_offset(id), &node) && node.id.v == id.v;
}

static void drop_repeats(struct repair *repair)
{
    struct found_edge *items = repair->edges.items;
    size_t count = 0;
    for (size_t i = 0; i < repair->edges.count; i++)
        if ((count == 0 || compare_names(&items[count - 1].edge, &items[i].edge) != 0) &&
            (!items[i].doubtful || target_exists(repair, items[i].edge.target)))
            items[count++] = items[i];
    repair->edges.count = count;
}

/*
 * Any one edge to the node of a named type brings all of them back. Without the one to the newest
 * type, its number would be given out again.
 */
static int complete_types(struct repair *repair)
{
    node_id catalog = snode_node(SNODE_CATALOG);
    struct node newest = {0};
    struct edge edge;
    char name[EDGE_TYPE_NAME_MAX];
    for (size_t i = 0, count = repair->edges.count; i < count; i++) {
        struct found_edge *found = (struct found_edge *)repair->edges.items + i;
        struct node node;
        if (found->edge.source.v != catalog.v || found->edge.type != EDGE_TYPE ||
            idle_node(&repair->reader, node_offset(found->edge.target), &node) ||
            node.tag < EDGE_FIRST_NAMED || node.size > sizeof(name) ||
            TX_READ(repair->old->journal, tx, node_read(tx, &node, 0, name, node.size)) < 0)
            continue;
        found->doubtful |= found->edge.form == EDGE_PLAIN;
        newest = node.tag > newest.tag ? node : newest;
        edge = (struct edge){catalog, node.id, EDGE_TYPE, EDGE_KEYED, 0, name, node.size};
        TRY(add_edge(repair, edge, false));
        edge = (struct edge){catalog, node.id, EDGE_TYPE, EDGE_ENUMERATED, node.tag, "", 0};
        TRY(add_edge(repair, edge, false));
    }
    edge = (struct edge){catalog, newest.id, EDGE_TYPE, EDGE_PLAIN, 0, "", 0};
    return newest.id.v ? add_edge(repair, edge, false) : 0;
}

int gather_edges(struct repair *repair)
{
    EACH_HEAP_PAGE (repair, at) {
        enum space_kind kind = old_page(repair, at).kind;
        if (kind == SPACE_EDGES || kind == SPACE_KINDS)
            TRY(gather_bucket(repair, at, kind == SPACE_EDGES));
    }
    TRY(complete_types(repair));
    EACH (struct found_edge, found, &repair->edges)
        found->edge.key = (const char *)repair->edge_text.items + found->text_at;
    sort(&repair->edges, sizeof(struct found_edge), compare_edges);
    drop_repeats(repair);
    return 0;
}
