/* A key-value store under measurement. Every failure ends the program. */
#ifndef ADAPT_STOREOPS_H
#define ADAPT_STOREOPS_H

#include "base.h"

#define KEY_SIZE 16
#define VALUE_SIZE 100
#define BATCH 1000U

struct pair {
    uint64_t key[KEY_SIZE / 8];
    uint8_t value[VALUE_SIZE];
};

struct contender {
    const char *name;
    /* In an empty folder, for this many keys. */
    void *(*open)(const char *folder, uint64_t keys);
    /* One durable commit. */
    void (*write)(void *store, const struct pair *pairs, size_t count, bool remove);
    /* A transaction of its own, which copies the value out. */
    void (*get)(void *store, struct pair *pair);
    /* Visits up to `count` entries from the key on, adds up their first words and counts them. */
    size_t (*scan)(void *store, const struct pair *from, size_t count, uint64_t *sum);
    uint64_t (*bytes)(void *store);
    void (*close)(void *store);
};

extern const struct contender adapt_kv_contender, adapt_btree_contender, lmdb_contender,
    leveldb_contender;

static inline uint64_t first_word(const void *bytes)
{
    uint64_t word;
    __builtin_memcpy(&word, bytes, sizeof(word));
    return word;
}

#endif
