/* LMDB with its default, durable commits, and one reading transaction that is renewed. */
#include <err.h>
#include <lmdb.h>
#include <stdlib.h>
#include <string.h>

#include "storeops.h"

struct store {
    MDB_env *env;
    MDB_dbi dbi;
    MDB_txn *reader;
};

static void must(int result)
{
    if (result != 0)
        errx(1, "LMDB: %s", mdb_strerror(result));
}

static void *open_store(const char *folder, uint64_t keys)
{
    struct store *store = calloc(1, sizeof(*store));
    must(store ? mdb_env_create(&store->env) : ENOMEM);
    must(mdb_env_set_mapsize(store->env, GIB + keys * KIB));
    must(mdb_env_open(store->env, folder, MDB_NOTLS, 0600));
    must(mdb_txn_begin(store->env, NULL, MDB_RDONLY, &store->reader));
    must(mdb_dbi_open(store->reader, NULL, 0, &store->dbi));
    mdb_txn_reset(store->reader);
    return store;
}

static void write_pairs(void *context, const struct pair *pairs, size_t count, bool remove)
{
    struct store *store = context;
    MDB_txn *txn;
    must(mdb_txn_begin(store->env, NULL, 0, &txn));
    for (size_t i = 0; i < count; i++) {
        MDB_val key = {KEY_SIZE, (void *)pairs[i].key};
        MDB_val value = {VALUE_SIZE, (void *)pairs[i].value};
        must(remove ? mdb_del(txn, store->dbi, &key, NULL)
                    : mdb_put(txn, store->dbi, &key, &value, 0));
    }
    must(mdb_txn_commit(txn));
}

static void get(void *context, struct pair *pair)
{
    struct store *store = context;
    MDB_val value;
    must(mdb_txn_renew(store->reader));
    must(mdb_get(store->reader, store->dbi, &(MDB_val){KEY_SIZE, pair->key}, &value));
    memcpy(pair->value, value.mv_data, VALUE_SIZE);
    mdb_txn_reset(store->reader);
}

static size_t scan(void *context, const struct pair *from, size_t count, uint64_t *sum)
{
    struct store *store = context;
    MDB_cursor *cursor;
    MDB_val key = {KEY_SIZE, (void *)from->key};
    MDB_val value;
    size_t visited = 0;
    must(mdb_txn_renew(store->reader));
    must(mdb_cursor_open(store->reader, store->dbi, &cursor));
    while (visited < count &&
           mdb_cursor_get(cursor, &key, &value, visited ? MDB_NEXT : MDB_SET_RANGE) == 0) {
        *sum += first_word(value.mv_data) - first_word(key.mv_data);
        visited++;
    }
    mdb_cursor_close(cursor);
    mdb_txn_reset(store->reader);
    return visited;
}

static uint64_t bytes_used(void *context)
{
    struct store *store = context;
    MDB_envinfo info;
    MDB_stat status;
    must(mdb_env_info(store->env, &info));
    must(mdb_env_stat(store->env, &status));
    return (info.me_last_pgno + 1) * status.ms_psize;
}

static void close_store(void *context)
{
    struct store *store = context;
    mdb_txn_abort(store->reader);
    mdb_env_close(store->env);
    free(store);
}

const struct contender lmdb_contender = {"lmdb", open_store, write_pairs, get,
                                         scan,   bytes_used, close_store};
