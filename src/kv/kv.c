/*
 * The key-value store. Its anchor is the source of one keyed edge per key. A put makes a new node
 * and turns the edge to it, and the commit collects the old one, so a value's bytes never change
 * under a reader.
 */
#include <adapt/kv.h>
#include <string.h>

#include "named.h"

/* Part of the format. */
#define TAG_TABLE 0x4b565401U
#define TAG_VALUE 0x4b565601U

#define PREFETCHED 16U

_Static_assert(ADAPT_KV_NAME_MAX == NAMED_NAME_MAX, "the header states the limit");

static const struct named_kind kind = {ADAPT_KV_PREFIX, "adapt.kv", TAG_TABLE};

int adapt_kv_open(adapt_txn *txn, const char *name, adapt_kv *kv)
{
    struct named named;
    PASS(named_open(txn, &kind, name, &named));
    *kv = (adapt_kv){named.snode, named.anchor, named.type};
    return 0;
}

int adapt_kv_create(adapt_txn *txn, const char *name, uint32_t mode, adapt_kv *kv)
{
    struct named named;
    PASS(named_create(txn, &kind, name, mode, adapt_bytes_of(NULL, 0), &named));
    *kv = (adapt_kv){named.snode, named.anchor, named.type};
    return 0;
}

int adapt_kv_drop(adapt_txn *txn, const char *name)
{
    return named_drop(txn, &kind, name);
}

int adapt_kv_get(adapt_txn *txn, const adapt_kv *kv, adapt_bytes key, adapt_bytes *value)
{
    adapt_node node;
    PASS(adapt_edge_follow(txn, kv->table, adapt_keyed(kv->type, key), &node));
    return adapt_node_view(txn, node, TAG_VALUE, value);
}

int adapt_kv_put(adapt_txn *txn, const adapt_kv *kv, adapt_bytes key, adapt_bytes value)
{
    if (key.size > ADAPT_KEY_MAX)
        return ADAPT_KEY_TOO_LONG;
    if (value.size > ADAPT_KV_VALUE_MAX)
        return ADAPT_TOO_BIG;
    if ((!key.data && key.size > 0) || (!value.data && value.size > 0))
        return ADAPT_INVALID;
    /* The key may be a view, which the first change ends. */
    char kept[ADAPT_KEY_MAX];
    if (key.size > 0)
        key.data = memcpy(kept, key.data, key.size);
    adapt_node node;
    PASS(adapt_node_create(txn, kv->snode, TAG_VALUE, value.data, value.size, &node));
    return adapt_edge_set(txn, kv->table, adapt_keyed(kv->type, key), node);
}

int adapt_kv_delete(adapt_txn *txn, const adapt_kv *kv, adapt_bytes key)
{
    return adapt_edge_delete(txn, kv->table, adapt_keyed(kv->type, key));
}

int adapt_kv_count(adapt_txn *txn, const adapt_kv *kv, uint64_t *count)
{
    adapt_node_info info;
    PASS(adapt_node_stat(txn, kv->table, &info));
    *count = info.edges_out;
    return 0;
}

struct batch {
    const adapt_kv *kv;
    const adapt_kv_change *changes;
    size_t count;
};

static void prefetch(adapt_txn *txn, const struct batch *batch, size_t first)
{
    adapt_label labels[PREFETCHED];
    size_t count = 0;
    for (; count < PREFETCHED && first + count < batch->count; count++)
        labels[count] = adapt_keyed(batch->kv->type, batch->changes[first + count].key);
    adapt_edge_prefetch(txn, batch->kv->table, labels, count);
}

static int apply(adapt_txn *txn, void *context)
{
    const struct batch *batch = context;
    for (size_t i = 0; i < batch->count; i++) {
        const adapt_kv_change *change = &batch->changes[i];
        if (i % PREFETCHED == 0)
            prefetch(txn, batch, i);
        int result = change->remove ? adapt_kv_delete(txn, batch->kv, change->key)
                                    : adapt_kv_put(txn, batch->kv, change->key, change->value);
        PASS(result == ADAPT_NOT_FOUND ? 0 : result);
    }
    return 0;
}

int adapt_kv_apply(adapt_pool *pool, const adapt_kv *kv, const adapt_kv_change *changes,
                   size_t count)
{
    return adapt_run(pool, ADAPT_WRITE, apply, &(struct batch){kv, changes, count});
}

int adapt_kv_cursor(const adapt_kv *kv, adapt_edges **cursor)
{
    return adapt_edges_open(kv->table, kv->type, cursor);
}

int adapt_kv_next(adapt_txn *txn, adapt_edges *cursor, adapt_bytes *key, adapt_bytes *value)
{
    adapt_edge edge;
    int found = adapt_edges_next(txn, cursor, &edge);
    if (found <= 0)
        return found;
    *key = edge.label.key;
    if (value)
        PASS(adapt_node_view(txn, edge.target, TAG_VALUE, value));
    return 1;
}
