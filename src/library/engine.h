/* What the engine's files share. */
#ifndef ADAPT_ENGINE_H
#define ADAPT_ENGINE_H

#include <string.h>
#include <unistd.h>

#include "library_call.h"

struct engine {
    struct fs *fs;
    struct graph *graph;
    struct journal *journal;
    uint32_t types_known; /* atomic: every named type up to this one exists */
    bool stopping;        /* atomic */
    bool has_finisher;
    unsigned long finisher;
};

/* Who makes the calls. */
struct identity {
    struct fs_caller caller;
    bool is_remote; /* gets copies, and may not create s-nodes just anywhere */
};

struct level {
    struct tx_savepoint savepoint;
    size_t candidates, unfinished;
};

struct engine_session {
    struct engine *engine;
    const struct identity *identity;
    bool active, writing, durable;

    /* The rest is about one attempt. */
    int failure;
    bool grew; /* it took space, so it must leave the reserve alone */
    bool defined_type;
    struct {
        snode_id snode;
        uint32_t generation;
        unsigned rights;
        bool is_file;
    } granted; /* the s-node that was last checked */
    struct vec levels;
    struct vec candidates; /* node_id: nodes that may be unattached */
    struct vec unfinished; /* snode_id: for graph_finish, after the commit */
    node_id candidate_storage[8];
    struct tx tx;
};

void engine_session_init(struct engine_session *session, struct engine *engine,
                         const struct identity *identity);
/* Aborts its transaction, if it has one. */
void engine_session_end(struct engine_session *session);
int engine_call(struct engine_session *session, enum operation operation, struct call *call);

typedef int operation_fn(struct engine_session *session, struct call *call);

operation_fn op_begin, op_nest, op_commit, op_abort, op_again, op_fail, op_validate;
operation_fn op_sync, op_pool_stat, op_collect, op_file_find, op_file_paths, op_offset_owner;
operation_fn op_snode_create, op_snode_stat, op_snode_chmod, op_snode_chown, op_snode_delete,
    op_snode_discard, op_snode_next;
operation_fn op_root_get, op_root_create, op_root_delete, op_root_list;
operation_fn op_type_find, op_type_define, op_type_name;
operation_fn op_node_create, op_node_stat, op_node_read, op_node_view, op_node_write,
    op_node_resize, op_node_retag, op_node_delete;
operation_fn op_edge_create, op_edge_set, op_edge_delete, op_edge_follow, op_edge_list, op_tag_add,
    op_tag_remove;

/* Validates the transaction, and fails it if `result` says so. Returns the public result. */
int engine_settle(struct engine_session *session, int result);

/* Room for the call's output. */
int call_output(struct call *call, size_t size, void **room) MUST_CHECK;

/* Notes that a node may have been left unattached, or that it is settled after all. */
int engine_suspect(struct engine_session *session, node_id id) MUST_CHECK;
void engine_acquit(struct engine_session *session, node_id id);

/* ---- Handles and rights (engine_access.c). Rights are R_OK, W_OK and X_OK, and: ---- */

#define OWNER_OK 8U

/* These turn a handle into what it names, if the caller has the rights to its s-node. */
int reach_snode(struct engine_session *session, adapt_node handle, unsigned rights) MUST_CHECK;
int reach_node(struct engine_session *session, adapt_node handle, uint32_t tag, unsigned rights,
               struct node *node) MUST_CHECK;
/* Either. Returns 1 for a file or one of its nodes. */
int reach_end(struct engine_session *session, adapt_node handle, unsigned rights) MUST_CHECK;

/* The handle of something that an edge leads to. */
int handle_of(struct engine_session *session, node_id id, adapt_node *handle) MUST_CHECK;

bool caller_in_group(const struct fs_caller *caller, uint32_t gid);
int reach_type(struct engine_session *session, uint32_t type) MUST_CHECK;

static inline snode_id handle_snode(adapt_node handle)
{
    return node_owner(NODE(handle.id));
}

#endif
