/* A scratch pool with a graph and nothing above it. */
#ifndef ADAPT_TESTS_GRAPH_RIG_H
#define ADAPT_TESTS_GRAPH_RIG_H

#include <stdlib.h>
#include <string.h>

#include "graph.h"
#include "support.h"

struct rig {
    struct store store;
    struct graph *graph;
    struct graph_options options;
    const char *path;
};

#define WRITE(rig, body) TX_WRITE((rig)->store.journal, tx, body)
#define READ(rig, body) TX_READ((rig)->store.journal, tx, body)

void rig_start(struct rig *rig, enum pool_medium medium, uint64_t size,
               const struct graph_options *options);
/* As after a killed process. */
void rig_reopen(struct rig *rig);
/* Runs the checker, and gives the number of its findings. */
uint64_t rig_problems(struct rig *rig, struct report *report);
void rig_check(struct rig *rig);
/* Checks, closes and removes the pool. */
void rig_end(struct rig *rig);

/* The bytes that structures take, counting slab objects and not their pages. */
uint64_t rig_used(struct rig *rig);
snode_id rig_snode(struct rig *rig);
node_id rig_node(struct rig *rig, snode_id owner, uint64_t size, const void *bytes);

#endif
