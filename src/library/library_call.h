/* The calls that the engine runs. The same structures travel between a client and the daemon. */
#ifndef ADAPT_LIBRARY_CALL_H
#define ADAPT_LIBRARY_CALL_H

#include "library.h"

/* A client and a daemon of different versions may meet: only add at the end. */
enum operation {
    OP_STAGE, /* on the wire only: the first part of a long input */
    OP_BEGIN,
    OP_SYNC,
    OP_POOL_STAT,
    OP_COLLECT,
    OP_FILE_FIND,
    OP_FILE_PATHS,
    OP_NEST,
    OP_COMMIT,
    OP_ABORT,
    OP_AGAIN,
    OP_FAIL,
    OP_VALIDATE,
    OP_SNODE_CREATE,
    OP_SNODE_STAT,
    OP_SNODE_CHMOD,
    OP_SNODE_CHOWN,
    OP_SNODE_DELETE,
    OP_SNODE_DISCARD,
    OP_SNODE_NEXT,
    OP_ROOT_GET,
    OP_ROOT_CREATE,
    OP_ROOT_DELETE,
    OP_ROOT_LIST,
    OP_TYPE_FIND,
    OP_TYPE_DEFINE,
    OP_TYPE_NAME,
    OP_NODE_CREATE,
    OP_NODE_STAT,
    OP_NODE_READ,
    OP_NODE_VIEW,
    OP_NODE_WRITE,
    OP_NODE_RESIZE,
    OP_NODE_RETAG,
    OP_NODE_DELETE,
    OP_EDGE_CREATE,
    OP_EDGE_SET,
    OP_EDGE_DELETE,
    OP_EDGE_FOLLOW,
    OP_EDGE_LIST,
    OP_TAG_ADD,
    OP_TAG_REMOVE,
    OP_OFFSET_OWNER,
    OPERATIONS
};

struct request {
    adapt_node node; /* the subject, or an edge's source */
    adapt_node target;
    uint64_t number; /* an edge's number, an offset, a mode, flags, a result or a new tag */
    uint64_t size;   /* of bytes, or of a listing's batch; a group */
    uint32_t type;   /* an edge's type, or a node's tag */
    uint32_t form;
    uint32_t after; /* in a listing: the type of the edge to go on after, or 0 */
    uint32_t reserved;
};
static_assert(sizeof(struct request) == 64, "requests travel between processes");

union answer {
    adapt_node node;
    adapt_node_info node_info;
    adapt_snode_info snode_info;
    adapt_pool_info pool_info;
    adapt_owner_info owner_info;
    int64_t number;
};
static_assert(sizeof(union answer) == 64, "answers travel between processes");

/* What ends a reply, after its bytes. The channel's own status is for the channel's failures. */
struct reply_tail {
    union answer answer;
    int64_t result;
};

/* A listing is these, each followed by its key and by padding to 8 bytes. */
struct listed_edge {
    adapt_node target;
    uint64_t number;
    uint32_t type;
    uint16_t form;
    uint16_t key_size;
};

/* Likewise, followed by a path and its NUL. */
struct listed_path {
    uint64_t index;
    uint64_t size;
};

struct call {
    struct request request;
    adapt_bytes input;
    /*
     * Output goes to `buffer` if there is one, which holds request.size bytes, and otherwise to
     * `heap`. A view may point into the pool instead. `output` says where it is.
     */
    void *buffer;
    struct vec *heap;
    adapt_bytes output;
    union answer *answer;
};

#endif
