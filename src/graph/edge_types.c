/*
 * Named edge types. Each is a node of the catalog, whose tag is the type and whose bytes are the
 * name. It is found by name and by number, and a plain edge leads to the newest.
 */
#include "graph_private.h"

#define CATALOG snode_node(SNODE_CATALOG)

static const char *const built_in_names[] = {
    [EDGE_PAGE_TABLE] = "page-table", [EDGE_SYMLINK] = "symlink", [EDGE_XATTR] = "xattr",
    [EDGE_LEASE] = "lease",           [EDGE_ROOT] = "root",       [EDGE_TYPE] = "type",
    [EDGE_GARBAGE] = "garbage",
};

static int type_node(struct graph *graph, struct tx *tx, const struct edge_name *name,
                     struct node *node)
{
    node_id id;
    TRY(edge_follow(graph, tx, name, &id));
    TRY(node_watch(graph, tx, id, node));
    if (node->tag < EDGE_FIRST_NAMED || node->size > EDGE_TYPE_NAME_MAX)
        return tx_damage(tx, node_offset(id), "edge type", "its number or name is out of range");
    return 0;
}

int edge_type_find(struct graph *graph, struct tx *tx, const void *name, size_t size,
                   uint32_t *type)
{
    if (size == 0 || size > EDGE_TYPE_NAME_MAX)
        return size ? -ENAMETOOLONG : -EINVAL;
    struct node node;
    TRY(type_node(graph, tx, KEYED_EDGE(CATALOG, EDGE_TYPE, name, size), &node));
    *type = node.tag;
    return 0;
}

int edge_type_define(struct graph *graph, struct tx *tx, const void *name, size_t size,
                     uint32_t *type)
{
    int result = edge_type_find(graph, tx, name, size, type);
    if (result != -ENOENT)
        return result;

    struct node node = {.tag = EDGE_FIRST_NAMED - 1};
    result = type_node(graph, tx, PLAIN_EDGE(CATALOG, EDGE_TYPE), &node);
    if (result < 0 && result != -ENOENT)
        return result;
    if (node.tag == UINT32_MAX)
        return -ENOSPC;
    *type = node.tag + 1;
    struct node_spec spec = {.owner = SNODE_CATALOG, .tag = *type, .size = size, .bytes = name};
    TRY(node_create(graph, tx, &spec, &node));
    TRY(edge_create(graph, tx, KEYED_EDGE(CATALOG, EDGE_TYPE, name, size), node.id));
    TRY(edge_create(graph, tx, NUMBERED_EDGE(CATALOG, EDGE_TYPE, *type), node.id));
    return edge_set(graph, tx, PLAIN_EDGE(CATALOG, EDGE_TYPE), node.id, NULL);
}

int edge_type_name(struct graph *graph, struct tx *tx, uint32_t type,
                   char name[static EDGE_TYPE_NAME_MAX + 1])
{
    if (type < COUNT_OF(built_in_names) && built_in_names[type]) {
        size_t size = strlen(built_in_names[type]);
        memcpy(name, built_in_names[type], size + 1);
        return (int)size;
    }
    struct node node;
    TRY(type_node(graph, tx, NUMBERED_EDGE(CATALOG, EDGE_TYPE, type), &node));
    TRY(node_read(tx, &node, 0, name, node.size));
    name[node.size] = '\0';
    return (int)node.size;
}
