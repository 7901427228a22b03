/* Secure deletion as users ask about it: whether it is complete, and whose a byte of the pool is.
 */
#include "fs_inode.h"

static int count_held(struct fs *fs, const struct vec *ids, uint64_t *held)
{
    for (size_t i = 0; i < ids->count; i++) {
        struct snode snode;
        snode_id id = ((const snode_id *)ids->items)[i];
        int result = TX_READ(fs->store.journal, tx, snode_watch(fs->graph, tx, id, &snode));
        if (result == -ESTALE)
            continue;
        TRY(result);
        *held += snode.head.flags & SNODE_WIPE && snode.head.todo;
    }
    return 0;
}

int fs_finish_wipes(struct fs *fs, uint64_t *held)
{
    struct vec ids = {0};
    *held = 0;
    TRY(fs_settle(fs));
    int result = todo_gather(fs->graph, TODO_ORPHAN | TODO_DELETE | TODO_LEASE, &ids);
    if (result == 0)
        result = count_held(fs, &ids, held);
    vec_free(&ids);
    /* What was let go before it could be counted has yet to be wiped. */
    return result < 0 ? result : store_finish_wipes(&fs->store);
}

int fs_trace(struct fs *fs, pool_off at, struct graph_trace *trace)
{
    TRY(graph_trace(fs->graph, at, trace));
    if (trace->kind != SPACE_PAGE_TABLE || trace->owner.v != 0)
        return 0;
    return TX_READ(fs->store.journal, tx, data_table_owner(tx, trace->start, &trace->owner));
}
