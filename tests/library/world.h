/*
 * A model of all that the library offers, small enough to be copied: a graph, a key-value store and
 * a B+tree. Random calls go to the pool and to the model, and must give the same results.
 */
#ifndef ADAPT_TESTS_LIBRARY_WORLD_H
#define ADAPT_TESTS_LIBRARY_WORLD_H

#include "site.h"

#define WORLD_SNODES 4
#define WORLD_ENDS 28 /* the s-nodes come first */
#define WORLD_LABELS 8
#define WORLD_NODE_MAX 6000
#define WORLD_KEYS 600
#define WORLD_DEPTH_MAX 5

struct model_end {
    adapt_node handle; /* kept after it has gone, when it must be stale */
    bool exists;
    bool is_root;
    uint8_t owner;
    uint32_t tag;
    uint32_t size;
    uint64_t contents;             /* the seed of its bytes */
    uint32_t zeros_from;           /* the bytes from here on are zeros */
    uint8_t targets[WORLD_LABELS]; /* plus one */
    uint8_t tagged;                /* s-nodes only: a bit for each s-node that it has tagged */
};

struct model_graph {
    adapt_type types[2];
    struct model_end ends[WORLD_ENDS];
};

enum map_kind {
    MAP_KV,
    MAP_BTREE,
};

struct model_map {
    enum map_kind kind;
    adapt_kv kv;
    adapt_btree tree;
    unsigned keys; /* how many of them are in play */
    unsigned put_percent;
    uint32_t versions[WORLD_KEYS]; /* 0 where the key is absent */
};

struct world {
    struct model_graph graph;
    struct model_map maps[2];
};

/* A difference between the pool and the model is an error with a message, and not a failed test. */
#define DIFFERS (-EBADE)
#define EXPECT(why, condition)                                                                     \
    do {                                                                                           \
        if (!(condition))                                                                          \
            return error_set(why, DIFFERS, "%s:%d: not so: %s", __FILE__, __LINE__, #condition);   \
    } while (0)
#define EXPECT_RESULT(why, call, expected)                                                         \
    do {                                                                                           \
        int result_ = (call);                                                                      \
        int expected_ = (expected);                                                                \
        if (result_ != expected_)                                                                  \
            return error_set(why, DIFFERS, "%s:%d: %s gave %d (%s), not %d", __FILE__, __LINE__,   \
                             #call, result_, adapt_error_name(result_), expected_);                \
    } while (0)

int model_graph_start(adapt_txn *txn, struct model_graph *graph);
int model_graph_step(adapt_txn *txn, struct model_graph *graph, uint64_t *seed, struct error *why);
/* What a commit collects, or with `rings` what adapt_collect does. Gives the number of nodes. */
unsigned model_graph_collect(struct model_graph *graph, bool rings);
int model_graph_compare(adapt_txn *txn, const struct model_graph *graph, struct error *why);

int model_map_start(adapt_txn *txn, struct model_map *map, enum map_kind kind, unsigned keys);
int model_map_step(adapt_txn *txn, struct model_map *map, uint64_t *seed, struct error *why);
int model_map_compare(adapt_txn *txn, const struct model_map *map, struct error *why);

/* Keys are in the order of their numbers. The bytes last until the next call. */
adapt_bytes model_key(unsigned number);

void world_start(adapt_pool *pool, struct world *world, unsigned keys);

struct world_counts {
    unsigned commits[WORLD_DEPTH_MAX], aborts[WORLD_DEPTH_MAX];
};

/* One random transaction with others nested in it, any of which may be aborted. */
void world_transact(adapt_pool *pool, struct world *world, uint64_t *seed,
                    struct world_counts *counts);
int world_compare(adapt_pool *pool, const struct world *world, struct error *why);

#endif
