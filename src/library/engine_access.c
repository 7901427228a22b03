/* From a caller's handle to what it names: staleness, type tags and permissions. */
#include "engine.h"

bool caller_in_group(const struct fs_caller *caller, uint32_t gid)
{
    return caller->gid == gid || (caller->in_group && caller->in_group(caller->context, gid));
}

static unsigned rights_by_mode(const struct fs_caller *caller, const struct snode_head *head)
{
    if (caller->uid == 0)
        return R_OK | W_OK | X_OK | OWNER_OK;
    if (caller->uid == head->uid)
        return (head->mode >> 6 & 7) | X_OK | OWNER_OK;
    return head->mode >> (caller_in_group(caller, head->gid) ? 3 : 0) & 7;
}

/* The file system decides who owns a file, and no edge may keep one alive. */
static int check_file(struct engine_session *session, snode_id id, unsigned rights)
{
    if (rights & (OWNER_OK | X_OK))
        return ADAPT_DENIED;
    if (rights == 0)
        return 0;
    int result = fs_access_in(session->engine->fs, &session->tx, &session->identity->caller, id,
                              (int)rights);
    return result == -EPERM ? ADAPT_DENIED : result;
}

/* Leaves the s-node in `granted`. */
static int grant(struct engine_session *session, snode_id id, bool lock)
{
    if (session->granted.snode.v == id.v && id.v != 0)
        return 0;
    struct graph *graph = session->engine->graph;
    struct snode snode;
    TRY(lock ? snode_load(graph, &session->tx, id, &snode)
             : snode_watch(graph, &session->tx, id, &snode));
    if (snode.head.kind == SNODE_SYSTEM || snode.head.todo & (TODO_DISCARD | TODO_DELETE))
        return ADAPT_STALE;
    session->granted.snode = id;
    session->granted.generation = snode.head.generation;
    session->granted.is_file = snode.head.kind == SNODE_INODE;
    session->granted.rights = rights_by_mode(&session->identity->caller, &snode.head);
    return 0;
}

static int check_granted(struct engine_session *session, unsigned rights)
{
    if (session->granted.is_file)
        return check_file(session, session->granted.snode, rights);
    return rights & ~session->granted.rights ? ADAPT_DENIED : 0;
}

int reach_snode(struct engine_session *session, adapt_node handle, unsigned rights)
{
    if (!node_is_snode(NODE(handle.id)))
        return ADAPT_STALE;
    TRY(grant(session, handle_snode(handle), rights & ~(unsigned)R_OK));
    /* A file's stamp shows that the caller found it, past the permissions of its directories. */
    if (handle.stamp != session->granted.generation && (handle.stamp || session->granted.is_file))
        return ADAPT_STALE;
    return check_granted(session, rights);
}

int reach_node(struct engine_session *session, adapt_node handle, uint32_t tag, unsigned rights,
               struct node *node)
{
    TRY(node_probe(session->engine->graph, &session->tx, NODE(handle.id), true, node));
    if (!(node->flags & NODE_APPLICATION) || (handle.stamp && handle.stamp != node->generation))
        return ADAPT_STALE;
    /* Root need not read the s-node, unless it is a file, which may be immutable. */
    if (session->identity->caller.uid != 0 || node->flags & NODE_IN_FILE) {
        TRY(grant(session, node_owner(node->id), false));
        TRY(check_granted(session, rights));
    }
    return tag == ADAPT_ANY_TAG || tag == node->tag ? 0 : ADAPT_WRONG_TAG;
}

int reach_end(struct engine_session *session, adapt_node handle, unsigned rights)
{
    if (node_is_snode(NODE(handle.id))) {
        TRY(reach_snode(session, handle, rights));
        return session->granted.is_file;
    }
    struct node node;
    TRY(reach_node(session, handle, ADAPT_ANY_TAG, rights, &node));
    return (node.flags & NODE_IN_FILE) != 0;
}

int handle_of(struct engine_session *session, node_id id, adapt_node *handle)
{
    struct graph *graph = session->engine->graph;
    handle->id = id.v;
    if (node_is_snode(id)) {
        struct snode snode;
        TRY(snode_watch(graph, &session->tx, node_owner(id), &snode));
        handle->stamp = snode.head.generation;
    } else {
        struct node node;
        TRY(node_watch(graph, &session->tx, id, &node));
        handle->stamp = node.generation;
    }
    return 0;
}

int reach_type(struct engine_session *session, uint32_t type)
{
    struct engine *engine = session->engine;
    if (type < EDGE_FIRST_NAMED)
        return ADAPT_INVALID;
    if (type <= __atomic_load_n(&engine->types_known, __ATOMIC_RELAXED))
        return 0;
    char name[EDGE_TYPE_NAME_MAX + 1];
    int result = edge_type_name(engine->graph, &session->tx, type, name);
    if (result < 0)
        return result == -ENOENT ? ADAPT_INVALID : result;
    /* Types are numbered in order and never deleted, but this transaction's may yet be undone. */
    if (!session->defined_type)
        __atomic_store_n(&engine->types_known, type, __ATOMIC_RELAXED);
    return 0;
}
