/* The parts of the kept pools that no work through a mount brings about for certain. */
#ifndef ADAPT_TEST_KEPT_MAKER_H
#define ADAPT_TEST_KEPT_MAKER_H

#include <adapt/adapt.h>

#include "direct_rig.h"

extern const struct fs_caller as_root;

/* `path` starts at the top of the pool. */
snode_id inode_at(struct fs *fs, const char *path);

/* Adds a graph, a key-value store, a B+tree and tags. */
void add_objects(struct fs *fs, adapt_pool *pool);
/* A new s-node under the root `name`, with a chain of `length` nodes on a plain edge "next". */
adapt_node add_chain(adapt_txn *txn, const char *name, unsigned length);

/* Begins every kind of work that recovery must finish, and leaves the pool as a kill would. */
void interrupt_work(struct owner *owner, adapt_pool *pool);

#endif
