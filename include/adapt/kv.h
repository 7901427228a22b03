/*
 * Named key-value stores, with binary keys and values and no order. A store is an s-node under the
 * root "kv/NAME", a key is a keyed edge, and a value is a node. See adapt.h for transactions.
 */
#ifndef ADAPT_KV_H
#define ADAPT_KV_H

#include <adapt/adapt.h>

#ifdef __cplusplus
extern "C" {
#endif

#define ADAPT_KV_PREFIX "kv/"
#define ADAPT_KV_NAME_MAX 240
/* Keys may be empty, and have up to ADAPT_KEY_MAX bytes. Past this, a value is ADAPT_TOO_BIG. */
#define ADAPT_KV_VALUE_MAX ((size_t)1 << 30)

/* A plain value that needs no closing, and that threads and transactions can share. */
typedef struct adapt_kv {
    adapt_node snode; /* for adapt_snode_chmod and adapt_snode_chown */
    adapt_node table;
    adapt_type type;
} adapt_kv;

int adapt_kv_open(adapt_txn *txn, const char *name, adapt_kv *kv);
/* Opens the store, or makes it with `mode`. */
int adapt_kv_create(adapt_txn *txn, const char *name, uint32_t mode, adapt_kv *kv);
/* Deletes the store and all that it holds. */
int adapt_kv_drop(adapt_txn *txn, const char *name);

/*
 * Gives the value without copying. Its bytes never change, whatever other threads do, and are valid
 * until this transaction next changes something, is undone or ends.
 */
int adapt_kv_get(adapt_txn *txn, const adapt_kv *kv, adapt_bytes key, adapt_bytes *value);
/* Adds the key, or replaces its value. */
int adapt_kv_put(adapt_txn *txn, const adapt_kv *kv, adapt_bytes key, adapt_bytes value);
int adapt_kv_delete(adapt_txn *txn, const adapt_kv *kv, adapt_bytes key);
int adapt_kv_count(adapt_txn *txn, const adapt_kv *kv, uint64_t *count);

typedef struct adapt_kv_change {
    adapt_bytes key;
    adapt_bytes value;
    int remove; /* delete the key, if it is there */
} adapt_kv_change;

/* A batch: applies the changes in order, all or none, in a transaction of its own. */
int adapt_kv_apply(adapt_pool *pool, const adapt_kv *kv, const adapt_kv_change *changes,
                   size_t count);

/*
 * Iteration. The cursor is a listing of edges, with the promises of adapt_edges_next; close it with
 * adapt_edges_close. adapt_kv_next returns 1 and an entry, or 0 at the end. The key is valid until
 * the next call on the cursor, and the value as with adapt_kv_get. `value` may be NULL.
 */
int adapt_kv_cursor(const adapt_kv *kv, adapt_edges **cursor);
int adapt_kv_next(adapt_txn *txn, adapt_edges *cursor, adapt_bytes *key, adapt_bytes *value);

#ifdef __cplusplus
}
#endif

#endif
