/* libadapt's key-value store and B+tree, through the shared library. */
#include <adapt/btree.h>
#include <adapt/kv.h>
#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "storeops.h"

#define POOL_BYTES_PER_KEY 400

struct store {
    adapt_pool *pool;
    adapt_kv kv;
    adapt_btree tree;
};

static int must(int result)
{
    if (result < 0)
        errx(1, "libadapt: %s", adapt_strerror(result));
    return result;
}

static adapt_txn *begin(const struct store *store, unsigned flags)
{
    adapt_txn *txn;
    must(adapt_begin(store->pool, flags, &txn));
    return txn;
}

static void *open_store(const char *folder, uint64_t keys)
{
    char path[PATH_MAX];
    adapt_message message;
    adapt_options options = {.size = round_up(256 * MIB + keys * POOL_BYTES_PER_KEY, 2 * MIB),
                             .flags = ADAPT_OPEN_CREATE | ADAPT_OPEN_DURABLE | ADAPT_OPEN_PREFAULT};
    struct store *store = calloc(1, sizeof(*store));
    (void)snprintf(path, sizeof(path), "%s/pool", folder);
    if (!store || adapt_open(path, &options, &store->pool, &message) < 0)
        errx(1, "%s", store ? message.text : "out of memory");
    adapt_txn *txn = begin(store, ADAPT_WRITE);
    must(adapt_kv_create(txn, "bench", 0600, &store->kv));
    must(adapt_btree_create(txn, "bench", 0600, &store->tree));
    must(adapt_commit(txn));
    return store;
}

static adapt_bytes key_of(const struct pair *pair)
{
    return adapt_bytes_of(pair->key, KEY_SIZE);
}

static void kv_write(void *context, const struct pair *pairs, size_t count, bool remove)
{
    struct store *store = context;
    adapt_kv_change changes[BATCH];
    for (size_t i = 0; i < count; i++)
        changes[i] = (adapt_kv_change){key_of(&pairs[i]), {pairs[i].value, VALUE_SIZE}, remove};
    must(adapt_kv_apply(store->pool, &store->kv, changes, count));
}

static void kv_get(void *context, struct pair *pair)
{
    struct store *store = context;
    adapt_bytes value;
    adapt_txn *txn = begin(store, ADAPT_READ);
    must(adapt_kv_get(txn, &store->kv, key_of(pair), &value));
    memcpy(pair->value, value.data, VALUE_SIZE);
    must(adapt_commit(txn));
}

static void tree_write(void *context, const struct pair *pairs, size_t count, bool remove)
{
    struct store *store = context;
    adapt_txn *txn = begin(store, ADAPT_WRITE);
    for (const struct pair *pair = pairs; pair < pairs + count; pair++)
        must(remove ? adapt_btree_delete(txn, &store->tree, key_of(pair))
                    : adapt_btree_put(txn, &store->tree, key_of(pair),
                                      adapt_bytes_of(pair->value, VALUE_SIZE)));
    must(adapt_commit(txn));
}

static void tree_get(void *context, struct pair *pair)
{
    struct store *store = context;
    size_t size;
    adapt_txn *txn = begin(store, ADAPT_READ);
    must(adapt_btree_get(txn, &store->tree, key_of(pair), pair->value, VALUE_SIZE, &size));
    must(adapt_commit(txn));
}

static size_t tree_scan(void *context, const struct pair *from, size_t count, uint64_t *sum)
{
    struct store *store = context;
    adapt_btree_cursor *cursor;
    adapt_bytes key = key_of(from);
    adapt_bytes value;
    size_t visited = 0;
    adapt_txn *txn = begin(store, ADAPT_READ);
    must(adapt_btree_cursor_open(&store->tree, NULL, NULL, &cursor));
    while (
        visited < count &&
        must(adapt_btree_move(txn, cursor, visited ? ADAPT_NEXT : ADAPT_AT_LEAST, &key, &value))) {
        *sum += first_word(value.data) - first_word(key.data);
        visited++;
    }
    adapt_btree_cursor_close(cursor);
    must(adapt_commit(txn));
    return visited;
}

static uint64_t bytes_used(void *store)
{
    adapt_pool_info info;
    must(adapt_pool_stat(((struct store *)store)->pool, &info));
    return info.used;
}

static void close_store(void *store)
{
    must(adapt_close(((struct store *)store)->pool));
    free(store);
}

const struct contender adapt_kv_contender = {"kv", open_store, kv_write,   kv_get,
                                             NULL, bytes_used, close_store};
const struct contender adapt_btree_contender = {"btree",   open_store, tree_write, tree_get,
                                                tree_scan, bytes_used, close_store};
