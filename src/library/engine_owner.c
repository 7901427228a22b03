/* From a byte of the pool to the file, or other s-node, that it belongs to. */
#include "engine.h"

static_assert((int)FS_FLAG_SECURE == ADAPT_FLAG_SECURE &&
                  (int)FS_FLAG_IMMUTABLE == ADAPT_FLAG_IMMUTABLE &&
                  (int)FS_FLAG_APPEND == ADAPT_FLAG_APPEND &&
                  (int)FS_FLAG_NODUMP == ADAPT_FLAG_NODUMP &&
                  (int)FS_FLAG_NOATIME == ADAPT_FLAG_NOATIME,
              "flags are numbered alike");

static uint32_t use_of(enum space_kind kind)
{
    switch (kind) {
    case SPACE_FREE:
        return ADAPT_USE_FREE;
    case SPACE_SYSTEM:
        return ADAPT_USE_SYSTEM;
    case SPACE_DATA:
        return ADAPT_USE_CONTENTS;
    case SPACE_NODE:
    case SPACE_NODE_BODY:
        return ADAPT_USE_NODE;
    case SPACE_WIPE:
        return ADAPT_USE_WIPING;
    default:
        return ADAPT_USE_METADATA;
    }
}

static int describe_owner(struct fs *fs, struct tx *tx, snode_id id, adapt_owner_info *info)
{
    struct snode snode;
    struct fs_attr attr = {0};
    TRY(snode_watch(fs->graph, tx, id, &snode));
    if (snode.head.kind == SNODE_SYSTEM)
        return -ESTALE;
    if (snode.head.kind == SNODE_INODE)
        TRY(fs_getattr_in(fs, tx, id, &attr));
    info->owner = (adapt_node){snode_node(id).v, snode.head.generation};
    info->inode = attr.inode.v;
    info->flags = attr.flags;
    return 0;
}

int op_offset_owner(struct engine_session *session, struct call *call)
{
    struct fs *fs = session->engine->fs;
    struct graph_trace trace;
    uint32_t uid = session->identity->caller.uid;
    if (uid != 0 && uid != geteuid())
        return ADAPT_DENIED;
    if (call->request.number >= pool_size(fs->store.pool))
        return ADAPT_RANGE;
    /* The allocator's map is as new as the last checkpoint. */
    if (!pool_failure(fs->store.pool))
        TRY(journal_checkpoint(fs->store.journal));
    TRY(fs_trace(fs, OFF(call->request.number), &trace));

    adapt_owner_info info = {.use = use_of(trace.kind)};
    if (trace.owner.v != 0 && trace.kind != SPACE_WIPE) {
        adapt_owner_info found = info;
        int result = TX_READ(fs->store.journal, tx, describe_owner(fs, tx, trace.owner, &found));
        if (result < 0 && result != -ESTALE)
            return result;
        info = result == 0 ? found : info;
    }
    call->answer->owner_info = info;
    return 0;
}
