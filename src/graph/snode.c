/* S-nodes: their heads, their making and their end. */
#include "graph_private.h"

const char *snode_head_fault(const struct snode_head *head, snode_id id)
{
    if (head->index != id.v)
        return "it has another's index";
    if (head->kind < SNODE_INODE || head->kind > SNODE_SYSTEM)
        return "its kind is unknown";
    if (head->todo_lane >= POOL_LANES_MAX)
        return "its to-do list does not exist";
    return head->generation == 0 ? "it has no generation" : NULL;
}

int snode_create(struct graph *graph, struct tx *tx, const struct snode_spec *spec,
                 struct snode *out)
{
    assert(spec->id.v < SNODE_FIRST_ORDINARY);
    out->id = spec->id;
    TRY(snode_table_take(graph, tx, &out->id, &out->at));
    out->head = (struct snode_head){
        .kind = (uint8_t)spec->kind,
        .flags = spec->flags,
        .generation = graph_generation(graph, tx),
        .uid = spec->uid,
        .gid = spec->gid,
        .mode = spec->mode,
    };
    if (spec->flags & SNODE_WIPE)
        TRY(secret_begin(tx, false));
    TRY(snode_store(tx, out));
    return graph_store_zeros(tx, off_add(out->at, SNODE_FS_AT), SNODE_SIZE - SNODE_FS_AT);
}

static int head_read(struct graph *graph, struct tx *tx, snode_id id, struct snode *out)
{
    out->id = id;
    TRY(snode_place(graph, tx, id, &out->at));
    TRY(tx_load(tx, out->at, &out->head, sizeof(out->head), "s-node"));
    if (out->head.flags & SNODE_WIPE)
        tx_keep_secret(tx);
    const char *fault = snode_head_fault(&out->head, id);
    return fault ? tx_damage(tx, out->at, "s-node", fault) : 0;
}

int snode_load(struct graph *graph, struct tx *tx, snode_id id, struct snode *out)
{
    TRY(tx_lock(tx, KEY_SNODE, id.v));
    return head_read(graph, tx, id, out);
}

int snode_watch(struct graph *graph, struct tx *tx, snode_id id, struct snode *out)
{
    TRY(tx_watch(tx, KEY_SNODE, id.v));
    return head_read(graph, tx, id, out);
}

int snode_locate(struct graph *graph, struct tx *tx, snode_id id, pool_off *at)
{
    TRY(tx_lock(tx, KEY_SNODE, id.v));
    return snode_place(graph, tx, id, at);
}

int snode_update(struct graph *graph, struct tx *tx, const struct snode *snode)
{
    struct snode now;
    TRY(snode_load(graph, tx, snode->id, &now));
    if (snode->head.flags & ~now.head.flags & SNODE_WIPE)
        TRY(secret_begin(tx, true));
    now.head.flags = snode->head.flags;
    now.head.uid = snode->head.uid;
    now.head.gid = snode->head.gid;
    now.head.mode = snode->head.mode;
    return snode_store(tx, &now);
}

int snode_delete(struct graph *graph, struct tx *tx, snode_id id)
{
    struct snode snode;
    TRY(snode_load(graph, tx, id, &snode));
    if (snode.head.nodes)
        return -ENOTEMPTY;
    if (snode.head.edges_in || snode.head.edges_out)
        return -EBUSY;
    if (snode.head.todo)
        TRY(todo_remove(graph, tx, id, TODO_ANY));
    /* Its size, times and owner. Not tx_wipe: parts of an s-node are read without its key. */
    if (snode.head.flags & SNODE_WIPE)
        TRY(graph_store_zeros(tx, snode.at, SNODE_SIZE));
    return snode_table_release(graph, tx, id);
}

static int delete_if_bare(struct graph *graph, struct tx *tx, node_id id)
{
    int result = node_is_snode(id) ? 0 : node_delete(graph, tx, id);
    return result == -EBUSY ? 0 : result;
}

int snode_strip(struct graph *graph, struct tx *tx, snode_id id, unsigned budget)
{
    for (unsigned removed = 0;; removed++) {
        struct snode snode;
        TRY(snode_load(graph, tx, id, &snode));
        if (snode.head.edges_out == 0)
            return 0;
        if (removed == budget)
            return 1;
        node_id target;
        int result = edge_delete_first(graph, tx, snode_node(id), 0, &target);
        if (result == -ENOENT)
            return tx_damage(tx, snode.at, "s-node", "it counts edges that do not exist");
        TRY(result);
        TRY(delete_if_bare(graph, tx, target));
    }
}
