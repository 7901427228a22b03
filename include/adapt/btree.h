/*
 * Named B+trees: binary keys in the order of memcmp, a shorter key before its extensions. A tree is
 * an s-node under the root "btree/NAME", and its pages are nodes. See adapt.h for transactions.
 */
#ifndef ADAPT_BTREE_H
#define ADAPT_BTREE_H

#include <adapt/adapt.h>

#ifdef __cplusplus
extern "C" {
#endif

#define ADAPT_BTREE_PREFIX "btree/"
#define ADAPT_BTREE_NAME_MAX 240
#define ADAPT_BTREE_KEY_MAX 960
#define ADAPT_BTREE_VALUE_MAX ((size_t)1 << 30)

/* A plain value that needs no closing, and that threads and transactions can share. */
typedef struct adapt_btree {
    adapt_node snode; /* for adapt_snode_chmod and adapt_snode_chown */
    adapt_node root;
    adapt_type type;
} adapt_btree;

int adapt_btree_open(adapt_txn *txn, const char *name, adapt_btree *tree);
/* Opens the tree, or makes it with `mode`. */
int adapt_btree_create(adapt_txn *txn, const char *name, uint32_t mode, adapt_btree *tree);
/* Deletes the tree and all that it holds. */
int adapt_btree_drop(adapt_txn *txn, const char *name);

/* Copies the value out. `size` gets its size even with ADAPT_RANGE, which means that it is larger.
 */
int adapt_btree_get(adapt_txn *txn, const adapt_btree *tree, adapt_bytes key, void *value,
                    size_t capacity, size_t *size);
/* Adds the key, or replaces its value. */
int adapt_btree_put(adapt_txn *txn, const adapt_btree *tree, adapt_bytes key, adapt_bytes value);
/* Pages that get under a quarter full merge with a neighbour, or borrow from it. */
int adapt_btree_delete(adapt_txn *txn, const adapt_btree *tree, adapt_bytes key);

/*
 * A cursor remembers a key, so it can go on after changes and in later transactions. Its place does
 * not go back when a transaction is undone.
 */
typedef struct adapt_btree_cursor adapt_btree_cursor;

enum adapt_btree_move {
    ADAPT_FIRST,
    ADAPT_LAST,
    ADAPT_NEXT,     /* on a new cursor, the first */
    ADAPT_PREVIOUS, /* on a new cursor, the last */
    ADAPT_AT_LEAST, /* the first key that is not below `*key` */
    ADAPT_AT_MOST   /* the last key that is not above `*key` */
};

/* The cursor sees the keys from `low` up to, but without, `high`. NULL leaves that end open. */
int adapt_btree_cursor_open(const adapt_btree *tree, const adapt_bytes *low,
                            const adapt_bytes *high, adapt_btree_cursor **cursor);
/*
 * Returns 1 and an entry, or 0 if there is none, and then the cursor stays where it was. The key
 * and the value are copies, valid until the next call on the cursor. `value` may be NULL.
 */
int adapt_btree_move(adapt_txn *txn, adapt_btree_cursor *cursor, enum adapt_btree_move move,
                     adapt_bytes *key, adapt_bytes *value);
void adapt_btree_cursor_close(adapt_btree_cursor *cursor);

typedef struct adapt_btree_info {
    uint64_t entries;
    uint64_t leaves;
    uint64_t branches;
    uint64_t large_values; /* that have a node of their own */
    uint64_t bytes_used;   /* in pages, each of which holds about 4 KiB */
    uint64_t height;
} adapt_btree_info;

/* Reads the whole tree, and verifies it: ADAPT_DAMAGED if its shape or its order is wrong. */
int adapt_btree_stat(adapt_txn *txn, const adapt_btree *tree, adapt_btree_info *info);

#ifdef __cplusplus
}
#endif

#endif
