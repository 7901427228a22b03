/*
 * The graph store: s-nodes, the nodes that they own, and typed edges between both.
 *
 * Every call that takes a transaction is a transaction body (journal.h): it locks its own keys and
 * works in reading and writing transactions alike. An error other than -EIO, -ENOSPC, -ENOMEM and
 * TX_RETRY is found before anything is stored, so the caller may go on.
 *
 * Invariants
 *  G1. Both ends of every edge exist, and each counts its edges. What has edges is not deleted.
 *  G2. An edge leads to an s-node, or to a node of its source's s-node.
 *  G3. An s-node counts its nodes, and goes only when it has none.
 *  G4. A link is two edges, one each way, that come and go together.
 *  G5. An s-node is on a to-do list exactly when it has a reason to be.
 *  G6. No table page is empty: deleting everything returns all space, and allocates none.
 *  G7. A transaction that loads an s-node with SNODE_WIPE, or moves an edge of one, is secret. It
 *      wipes the nodes that such an s-node gives up, and the entries and keys that it vacates.
 *
 * Locking
 *  KEY_SNODE guards an s-node's 256 bytes and its existence, KEY_NODE a node's header and bytes,
 *  KEY_EDGES one shard of the edge table (all edges of a source are in one shard), KEY_TODO one
 *  to-do list with its members' links, and KEY_SNODE_TABLE the words that find s-nodes.
 */
#ifndef ADAPT_GRAPH_H
#define ADAPT_GRAPH_H

#include "alloc.h"
#include "graph_format.h"

struct graph;

struct graph_options {
    uint64_t seed;         /* of generations; 0 for a random one. Tests fix it to be repeatable. */
    unsigned bucket_limit; /* split a bucket at this many edges, at least 2; 0 when it is full */
    unsigned key_bits;     /* keep only this many bits of a key's hash, so that keys collide */
};

/* Makes the empty tables and the catalog in a store that is being created. */
int graph_format(struct store *store) MUST_CHECK;
/* `options` may be NULL. The store must outlive the graph, and not move. */
int graph_open(struct store *store, const struct graph_options *options, struct graph **out,
               struct error *error) MUST_CHECK;
void graph_close(struct graph *graph);

/* Since the graph was opened. */
struct graph_counters {
    uint64_t bucket_splits;
    uint64_t bucket_merges;
    uint64_t directory_growths;
};
void graph_counters(struct graph *graph, struct graph_counters *counters);

/* ---- IDs ---- */

/* A node or an s-node: the s-node's index above the node's offset in lines. Zero means none. */
typedef struct {
    uint64_t v;
} node_id;

#define NODE(value) ((node_id){(value)})
#define NODE_OFFSET_BITS (64 - SNODE_BITS)

/* An s-node as the end of an edge. */
static inline node_id snode_node(snode_id snode)
{
    return NODE((uint64_t)snode.v << NODE_OFFSET_BITS);
}

static inline snode_id node_owner(node_id node)
{
    return SNODE((uint32_t)(node.v >> NODE_OFFSET_BITS));
}

/* Where the node's header is; 0 for an s-node. */
static inline pool_off node_offset(node_id node)
{
    return OFF((node.v & (((uint64_t)1 << NODE_OFFSET_BITS) - 1)) * POOL_LINE);
}

static inline bool node_is_snode(node_id node)
{
    return node_offset(node).v == 0;
}

static inline node_id node_at(snode_id owner, pool_off at)
{
    return NODE(snode_node(owner).v | at.v / POOL_LINE);
}

/* ---- S-nodes. One that does not exist gives -ESTALE. ---- */

/* A copy of an s-node's head. Calls that change its nodes, edges or to-do reasons outdate it. */
struct snode {
    snode_id id;
    pool_off at; /* add SNODE_FS_AT, SNODE_DATA_AT or SNODE_NAMES_AT for a layer's own part */
    struct snode_head head;
};

struct snode_spec {
    snode_id id; /* 0 for any; otherwise one below SNODE_FIRST_ORDINARY, such as SNODE_ROOT */
    enum snode_kind kind;
    uint8_t flags;
    uint32_t uid, gid, mode;
};

/* The other layers' parts start as zeros. */
int snode_create(struct graph *graph, struct tx *tx, const struct snode_spec *spec,
                 struct snode *out) MUST_CHECK;
/* Takes KEY_SNODE with tx_lock. */
int snode_load(struct graph *graph, struct tx *tx, snode_id id, struct snode *out) MUST_CHECK;
/* Takes it with tx_watch, for a caller that will not change the s-node. */
int snode_watch(struct graph *graph, struct tx *tx, snode_id id, struct snode *out) MUST_CHECK;
/* Takes KEY_SNODE with tx_lock, and gives the s-node's place without reading it. */
int snode_locate(struct graph *graph, struct tx *tx, snode_id id, pool_off *at) MUST_CHECK;
/*
 * Takes no key, for a part that another key guards. The caller must hold a key that keeps the
 * s-node in existence, or else validate what it has read.
 */
int snode_place(struct graph *graph, struct tx *tx, snode_id id, pool_off *at) MUST_CHECK;
/* A hint that it is about to be read. It takes no key, and the s-node need not exist. */
void snode_prefetch(const struct graph *graph, snode_id id);
/* Stores flags, uid, gid and mode, and nothing else, so an outdated copy does no harm. */
int snode_update(struct graph *graph, struct tx *tx, const struct snode *snode) MUST_CHECK;
/* -ENOTEMPTY if it has nodes, -EBUSY if it has edges. Takes it off its to-do list. */
int snode_delete(struct graph *graph, struct tx *tx, snode_id id) MUST_CHECK;

/*
 * Prepares for snode_delete: removes up to `budget` of the edges that leave the s-node, links from
 * either end included, and each of its nodes that this leaves without edges (extended attributes,
 * a symlink's target, tags). Returns 1 if edges remain, and 0 if none do.
 */
int snode_strip(struct graph *graph, struct tx *tx, snode_id id, unsigned budget) MUST_CHECK;

/*
 * The lowest s-node above `after`, or -ENOENT. On -EIO, `*next` is the last index that the damage
 * hides, so a caller can go on from there.
 */
int snode_next(struct graph *graph, struct tx *tx, snode_id after, snode_id *next) MUST_CHECK;

/* How many exist, the catalog included. Takes no key, so it is exact only in an idle pool. */
int snode_count(struct graph *graph, struct tx *tx, uint64_t *count) MUST_CHECK;

/* ---- Secure deletion, for those who touch an s-node's bytes without loading its head ---- */

/* 1 if the s-node at this place has SNODE_WIPE, which makes the transaction secret; or 0. */
int snode_wipes(struct tx *tx, pool_off snode_at) MUST_CHECK;
/* 0 if snode_heed would change nothing: the transaction is secret, or the pool has no secrets. */
int graph_may_meet_secrets(struct tx *tx) MUST_CHECK;
/* snode_wipes by ID, after the above has given 1. Takes no key of the s-node's, and gives 0. */
int snode_heed(struct graph *graph, struct tx *tx, snode_id id) MUST_CHECK;

/* ---- To-do lists: s-nodes with unfinished work, for `enum todo_reason`s ---- */

/* Both take a mask of reasons, and do nothing where it is already so. See `head.todo`. */
int todo_add(struct graph *graph, struct tx *tx, snode_id id, unsigned reasons) MUST_CHECK;
int todo_remove(struct graph *graph, struct tx *tx, snode_id id, unsigned reasons) MUST_CHECK;

/*
 * Appends a snode_id to `ids` for each s-node that has one of the reasons. Runs transactions of
 * its own, so the caller looks at `head.todo` again before it acts.
 */
int todo_gather(struct graph *graph, unsigned reasons, struct vec *ids) MUST_CHECK;

/* ---- Nodes. An ID that names no node gives -ESTALE. ---- */

#define NODE_SIZE_MAX (2 * GIB)

/* A copy of a node's header. Calls that change its size or edges outdate it. */
struct node {
    node_id id;
    uint32_t tag;
    uint32_t size;
    uint32_t edges_in, edges_out;
    uint16_t generation; /* tells it from earlier nodes with the same ID; never 0 */
    uint8_t flags;       /* enum node_flag */
    uint32_t home_size;  /* of the object that starts with the header */
    pool_off bytes_at;   /* where its bytes are, unless NODE_SCATTERED */
};

struct node_spec {
    snode_id owner;
    uint32_t tag;
    uint64_t size;     /* -EFBIG past NODE_SIZE_MAX */
    const void *bytes; /* NULL for zeros */
    bool application;  /* made through the library, which reaches no other nodes */
};

/* A node of up to NODE_INLINE_MAX bytes follows its header. None needs contiguous pages. */
int node_create(struct graph *graph, struct tx *tx, const struct node_spec *spec,
                struct node *out) MUST_CHECK;
/* These take KEY_NODE with tx_lock and with tx_watch. */
int node_load(struct graph *graph, struct tx *tx, node_id id, struct node *out) MUST_CHECK;
int node_watch(struct graph *graph, struct tx *tx, node_id id, struct node *out) MUST_CHECK;
/* For an ID from outside the pool: bytes that are no node's header give -ESTALE, and not -EIO. */
int node_probe(struct graph *graph, struct tx *tx, node_id id, bool lock,
               struct node *out) MUST_CHECK;
/* A hint that its key, header and first bytes are about to be read. It need not exist. */
void node_prefetch(const struct graph *graph, node_id id, size_t size);
/* -ERANGE for bytes past its end. node_write needs a copy from node_load or node_create. */
int node_read(struct tx *tx, const struct node *node, uint64_t offset, void *out,
              size_t size) MUST_CHECK;
int node_write(struct tx *tx, const struct node *node, uint64_t offset, const void *from,
               size_t size) MUST_CHECK;
/* The bytes in place; NULL if they are scattered or this transaction has changed them. */
const void *node_peek(struct tx *tx, const struct node *node);
/* Keeps the ID and the bytes that still fit; new bytes are zeros. */
int node_resize(struct graph *graph, struct tx *tx, node_id id, uint64_t size,
                struct node *out) MUST_CHECK;
int node_set_tag(struct graph *graph, struct tx *tx, node_id id, uint32_t tag) MUST_CHECK;
/* -EBUSY if it has edges. Wipes the bytes if the owner has SNODE_WIPE. */
int node_delete(struct graph *graph, struct tx *tx, node_id id) MUST_CHECK;

/* ---- Edges. One that does not exist gives -ENOENT. ---- */

#define EDGE_KEY_MAX 4096

/* What an edge is found by. A key may be empty; past EDGE_KEY_MAX it gives -ENAMETOOLONG. */
struct edge_name {
    node_id source;
    uint32_t type; /* enum edge_type, or one from edge_type_define */
    enum edge_form form;
    uint64_t number;
    const void *key;
    size_t key_size;
};

#define PLAIN_EDGE(from, edge_type)                                                                \
    (&(struct edge_name){.source = (from), .type = (edge_type), .form = EDGE_PLAIN})
#define NUMBERED_EDGE(from, edge_type, edge_number)                                                \
    (&(struct edge_name){                                                                          \
        .source = (from), .type = (edge_type), .form = EDGE_ENUMERATED, .number = (edge_number)})
#define KEYED_EDGE(from, edge_type, bytes, size)                                                   \
    (&(struct edge_name){.source = (from),                                                         \
                         .type = (edge_type),                                                      \
                         .form = EDGE_KEYED,                                                       \
                         .key = (bytes),                                                           \
                         .key_size = (size)})

int edge_follow(struct graph *graph, struct tx *tx, const struct edge_name *name,
                node_id *target) MUST_CHECK;
/* A hint that these edges are about to be used or made. It checks nothing and changes nothing. */
#define EDGES_PREFETCH_MAX 16U
void edges_prefetch(const struct graph *graph, const struct edge_name *names, size_t count);
/* -EEXIST if the name is taken, -ESTALE if an end does not exist, -EXDEV against G2. */
int edge_create(struct graph *graph, struct tx *tx, const struct edge_name *name,
                node_id target) MUST_CHECK;
/* Creates or redirects. `old`, which may be NULL, gets the former target or 0. */
int edge_set(struct graph *graph, struct tx *tx, const struct edge_name *name, node_id target,
             node_id *old) MUST_CHECK;
/* `old` may be NULL. The target stays. */
int edge_delete(struct graph *graph, struct tx *tx, const struct edge_name *name,
                node_id *old) MUST_CHECK;

/* Deletes the source's first edge of a type, or of any for 0; if that is half a link, the link. */
int edge_delete_first(struct graph *graph, struct tx *tx, node_id source, uint32_t type,
                      node_id *old) MUST_CHECK;

/* Links can be followed from both ends: list the forms EDGE_LINK and EDGE_BACKLINK. */
int link_create(struct graph *graph, struct tx *tx, node_id source, uint32_t type,
                node_id target) MUST_CHECK;
int link_delete(struct graph *graph, struct tx *tx, node_id source, uint32_t type,
                node_id target) MUST_CHECK;

/* An edge, as listings give it. */
struct edge {
    node_id source;
    node_id target;
    uint32_t type;
    enum edge_form form;
    uint64_t number; /* of a keyed edge: its place in the order, which comes from the key's hash */
    const void *key; /* valid during the visit */
    size_t key_size;
};

/*
 * A source's edges are in the order of (type, form, number). That order never changes, so a listing
 * resumed in a later transaction gives exactly once each edge that was there all along.
 */
struct edge_range {
    node_id source;
    uint32_t type; /* 0 for all */
    struct edge_cursor {
        uint32_t type; /* 0 to start at the beginning */
        enum edge_form form;
        uint64_t number;
    } after;
};

static inline struct edge_cursor edge_cursor_at(const struct edge *edge)
{
    return (struct edge_cursor){edge->type, edge->form, edge->number};
}

/* Returns 0 to go on; anything else ends the listing, which returns it. It changes no edge. */
typedef int edge_visitor(void *context, const struct edge *edge);

/* The visits are part of the transaction's body: reset what they gather before this call. */
int edge_list(struct graph *graph, struct tx *tx, const struct edge_range *range,
              edge_visitor *visit, void *context) MUST_CHECK;

/* ---- Collecting nodes that nothing leads to ---- */

/*
 * Deletes those of the `candidates` (node_id) that no edge leads to, and what only they led to, and
 * empties the array. A long cascade is put off, and its s-node appended to `unfinished` (snode_id).
 */
int graph_collect(struct graph *graph, struct tx *tx, struct vec *candidates,
                  struct vec *unfinished) MUST_CHECK;

/*
 * Removes an s-node's links and leaves the rest to graph_finish. -EBUSY if other edges lead to it.
 */
int snode_discard(struct graph *graph, struct tx *tx, snode_id id) MUST_CHECK;

/* Does an s-node's TODO_COLLECT or TODO_DISCARD in bounded transactions. `stop` may be NULL. */
int graph_finish(struct graph *graph, snode_id id, const bool *stop) MUST_CHECK;

/*
 * Collects the nodes that cannot be reached from their s-node, rings included, and adds their
 * number to `found`. Runs transactions of its own. If there are any, it reads the allocator's map.
 */
int graph_sweep(struct graph *graph, snode_id id, uint64_t *found) MUST_CHECK;

/* ---- Named edge types ---- */

#define EDGE_TYPE_NAME_MAX 255

/* -ENOENT if there is none; edge_type_define then makes it. Types are never deleted. */
int edge_type_find(struct graph *graph, struct tx *tx, const void *name, size_t size,
                   uint32_t *type) MUST_CHECK;
int edge_type_define(struct graph *graph, struct tx *tx, const void *name, size_t size,
                     uint32_t *type) MUST_CHECK;
/* Names the built-in types too. Adds a NUL, and returns the length. */
int edge_type_name(struct graph *graph, struct tx *tx, uint32_t type,
                   char name[static EDGE_TYPE_NAME_MAX + 1]) MUST_CHECK;

/*
 * ---- Checking and inspecting ----
 * These run transactions of their own, and need a store that is checkpointed and not changing. They
 * send damage to `report` and go on. A visitor's result other than 0 ends the walk and is returned.
 */

/* Verifies G1 to G6 and claims the space of s-nodes, nodes and edges. Fails only with -ENOMEM. */
int graph_check(struct graph *graph, struct audit *audit, struct report *report) MUST_CHECK;

typedef int node_visitor(void *context, const struct node *node);

/* Every node that the allocator's map shows, attached or not, in the order of their offsets. */
int graph_walk_nodes(struct graph *graph, struct report *report, node_visitor *visit,
                     void *context);
/* Every edge, with those of one source together. */
int graph_walk_edges(struct graph *graph, struct report *report, edge_visitor *visit,
                     void *context);

struct graph_shape {
    uint64_t edges;
    uint64_t buckets;
    uint64_t directories;
    uint64_t depth; /* the most directories above a bucket */
    uint64_t bytes; /* of the whole edge table */
};
int graph_shape(struct graph *graph, struct report *report, struct graph_shape *shape);

/* What a byte of the pool belongs to. */
struct graph_trace {
    enum space_kind kind; /* in a slab, the object's kind, or SPACE_FREE */
    pool_off start;       /* of the object, s-node or page that holds the byte */
    uint64_t size;
    snode_id owner; /* 0 if it has none, or is a small object of another layer; of SPACE_WIPE, the
                       last */
    node_id node;   /* 0 unless it is part of a node */
};
/* -ERANGE outside the pool. */
int graph_trace(struct graph *graph, pool_off at, struct graph_trace *trace) MUST_CHECK;

#endif
