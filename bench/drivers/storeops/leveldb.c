/* LevelDB with `sync` on, tuned for this load: Bloom filters, large buffers and no compression. */
#include <err.h>
#include <leveldb/c.h>
#include <stdlib.h>
#include <string.h>

#include "storeops.h"

struct store {
    leveldb_t *db;
    leveldb_options_t *options;
    leveldb_filterpolicy_t *filter;
    leveldb_cache_t *cache;
    leveldb_writeoptions_t *writing;
    leveldb_readoptions_t *reading;
    leveldb_writebatch_t *batch;
};

static void must(const char *error)
{
    if (error)
        errx(1, "LevelDB: %s", error);
}

static void *open_store(const char *folder, uint64_t keys)
{
    (void)keys;
    char *error = NULL;
    struct store *store = malloc(sizeof(*store));
    must(store ? NULL : "out of memory");
    *store = (struct store){NULL,
                            leveldb_options_create(),
                            leveldb_filterpolicy_create_bloom(10),
                            leveldb_cache_create_lru(GIB),
                            leveldb_writeoptions_create(),
                            leveldb_readoptions_create(),
                            leveldb_writebatch_create()};
    leveldb_options_set_create_if_missing(store->options, 1);
    leveldb_options_set_filter_policy(store->options, store->filter);
    leveldb_options_set_cache(store->options, store->cache);
    leveldb_options_set_write_buffer_size(store->options, 64 * MIB);
    leveldb_options_set_compression(store->options, leveldb_no_compression);
    leveldb_writeoptions_set_sync(store->writing, 1);
    store->db = leveldb_open(store->options, folder, &error);
    must(error);
    return store;
}

static void write_pairs(void *context, const struct pair *pairs, size_t count, bool remove)
{
    struct store *store = context;
    char *error = NULL;
    leveldb_writebatch_clear(store->batch);
    for (size_t i = 0; i < count; i++) {
        const char *key = (const char *)pairs[i].key;
        if (remove)
            leveldb_writebatch_delete(store->batch, key, KEY_SIZE);
        else
            leveldb_writebatch_put(store->batch, key, KEY_SIZE, (const char *)pairs[i].value,
                                   VALUE_SIZE);
    }
    leveldb_write(store->db, store->writing, store->batch, &error);
    must(error);
}

static void get(void *context, struct pair *pair)
{
    struct store *store = context;
    char *error = NULL;
    size_t size;
    char *value =
        leveldb_get(store->db, store->reading, (const char *)pair->key, KEY_SIZE, &size, &error);
    must(value || error ? error : "a key is missing");
    memcpy(pair->value, value, VALUE_SIZE);
    leveldb_free(value);
}

static uint64_t bytes_used(void *context)
{
    struct store *store = context;
    char last[KEY_SIZE + 1];
    uint64_t size;
    memset(last, 0xff, sizeof(last));
    leveldb_approximate_sizes(store->db, 1, (const char *[]){""}, (size_t[]){0},
                              (const char *[]){last}, (size_t[]){sizeof(last)}, &size);
    char *in_memory = leveldb_property_value(store->db, "leveldb.approximate-memory-usage");
    size += strtoull(in_memory, NULL, 10);
    leveldb_free(in_memory);
    return size;
}

static void close_store(void *context)
{
    struct store *store = context;
    leveldb_close(store->db);
    leveldb_options_destroy(store->options);
    leveldb_filterpolicy_destroy(store->filter);
    leveldb_cache_destroy(store->cache);
    leveldb_writeoptions_destroy(store->writing);
    leveldb_readoptions_destroy(store->reading);
    leveldb_writebatch_destroy(store->batch);
    free(store);
}

const struct contender leveldb_contender = {"leveldb", open_store, write_pairs, get,
                                            NULL,      bytes_used, close_store};
