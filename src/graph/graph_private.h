/* What the graph layer's files share. */
#ifndef ADAPT_GRAPH_PRIVATE_H
#define ADAPT_GRAPH_PRIVATE_H

#include <pthread.h>
#include <string.h>

#include "graph.h"

#define SNODE_GROUPS (SNODE_LIMIT / SNODE_GROUP_SIZE)

struct graph_lane {
    uint32_t group;  /* where the lane makes s-nodes, plus one; guarded by the lane's table key */
    uint64_t births; /* atomic */
} __attribute__((aligned(64)));

struct graph {
    struct store *store;
    struct pool *pool;
    pool_off roots;
    uint64_t seed;
    uint64_t generation_seed;
    uint64_t key_mask;
    unsigned bucket_limit;

    struct graph_lane lanes[POOL_LANES_MAX];
    struct graph_counters counters; /* atomic */

    /* A hint: a bit for each group that is full or is a lane's. All below `first_open` are set. */
    pthread_mutex_t groups_mutex;
    uint64_t *groups_taken;
    uint32_t first_open;
};

/* Never 0 in its low 16 bits, so that it serves nodes as well as s-nodes. */
uint32_t graph_generation(struct graph *graph, struct tx *tx);

/* Adds one to a counter if the transaction commits. */
int graph_count(struct tx *tx, uint64_t *counter) MUST_CHECK;

/* Zeros through the journal. */
int graph_store_zeros(struct tx *tx, pool_off at, uint64_t size) MUST_CHECK;

/* For walks, which read a pool that is not changing and must not stop at damage. */
bool idle_unit(const struct graph *graph, pool_off at, void *unit, size_t size);
bool idle_word(const struct graph *graph, pool_off at, uint64_t *value);

/* ---- snode_table.c ---- */

#define SNODE_WORD_LOW_MASK (((uint64_t)1 << SNODE_WORD_PAGE_SHIFT) - 1)

static inline pool_off snode_word_page(uint64_t word)
{
    return OFF((word >> SNODE_WORD_PAGE_SHIFT) * POOL_PAGE);
}

static inline pool_off snode_top_at(const struct graph *graph, uint32_t group)
{
    return off_add(graph->roots, group / SNODE_TABLE_WORDS * sizeof(uint64_t));
}

/* Takes the wanted index or, for 0, any free one, and its KEY_SNODE. */
int snode_table_take(struct graph *graph, struct tx *tx, snode_id *id, pool_off *at) MUST_CHECK;
int snode_table_release(struct graph *graph, struct tx *tx, snode_id id) MUST_CHECK;

/* ---- snode.c ---- */

/* What is wrong with a head's shape, or NULL. */
const char *snode_head_fault(const struct snode_head *head, snode_id id);

static inline int snode_store(struct tx *tx, struct snode *snode)
{
    snode->head.index = snode->id.v;
    return tx_store(tx, snode->at, &snode->head, sizeof(snode->head));
}

/* ---- secret.c ---- */

/* 1 if any s-node has ever had SNODE_WIPE, or 0. */
int graph_has_secrets(struct tx *tx) MUST_CHECK;
/* For an s-node that gets SNODE_WIPE: at its making, or later if it has `existed` without. */
int secret_begin(struct tx *tx, bool existed) MUST_CHECK;

/* ---- node.c and node_body.c ---- */

/* Fills in `node` and returns NULL, or says what is wrong with the header's shape. */
const char *node_decode(const struct pool *pool, pool_off at, const struct node_header *header,
                        struct node *node);
int node_store(struct tx *tx, const struct node *node) MUST_CHECK;

static inline pool_off node_inline_at(node_id id)
{
    return off_add(node_offset(id), sizeof(struct node_header));
}

static inline bool node_has_body(const struct node *node)
{
    return node->bytes_at.v != node_inline_at(node->id).v;
}

/* The bytes that a node's body holds, which follow from its size and flags. */
uint64_t body_capacity(const struct node *node);
/* Sets `bytes_at` and NODE_SCATTERED. */
int body_allocate(struct graph *graph, struct tx *tx, struct node *node) MUST_CHECK;
int body_free(struct graph *graph, struct tx *tx, const struct node *node, bool wipe) MUST_CHECK;

/* Receives each contiguous piece of a range of a node's bytes, and how many bytes came before. */
typedef int piece_visitor(struct tx *tx, void *context, pool_off at, uint64_t done, size_t size);
int node_pieces(struct tx *tx, const struct node *node, uint64_t offset, uint64_t size,
                piece_visitor *visit, void *context) MUST_CHECK;

/* Receives a scattered body's extents, and each of its list pages after the extents in it. */
typedef int extent_visitor(struct tx *tx, void *context, struct extent extent, bool is_list);
int body_extents(struct tx *tx, const struct node *node, extent_visitor *visit,
                 void *context) MUST_CHECK;

/* ---- check_nodes.c ---- */

/* Reads a node of an idle pool. Returns what is wrong with it, or NULL. */
const char *idle_node(const struct graph *graph, pool_off at, struct node *node);

#endif
