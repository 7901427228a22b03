/*
 * The B+tree's pages, and the way down through them. The tree is written on the public API alone.
 *
 * Invariants
 *  B1. The root is the tree's anchor, and never moves. Every other page, and every large value,
 *      hangs from the s-node by an edge numbered with its ID, so that it is not collected.
 *  B2. All leaves are at level 0, and no page but the root is empty.
 *  B3. A branch's entry leads to the keys from its own up to the next entry's.
 *
 * A page may be viewed in place while another thread changes it. So its bytes are input: each field
 * is read once and checked, and the transaction is validated before a result leaves.
 */
#ifndef ADAPT_BTREE_PAGE_H
#define ADAPT_BTREE_PAGE_H

#include <stdbool.h>
#include <string.h>

#include "btree_format.h"
#include "named.h"

struct page_buffer {
    _Alignas(16) uint8_t bytes[PAGE_BYTES];
};

struct page {
    uint64_t id;
    const uint8_t *bytes;
    struct page_head head;
};

struct entry {
    adapt_bytes key;
    adapt_bytes payload;
    bool is_large;
};

static inline size_t entry_bytes(const struct entry *entry)
{
    return sizeof(struct page_slot) + CELL_HEAD + entry->key.size + entry->payload.size;
}

static inline size_t slot_offset(size_t index)
{
    return sizeof(struct page_head) + index * sizeof(struct page_slot);
}

static inline int key_compare(adapt_bytes a, adapt_bytes b)
{
    size_t common = a.size < b.size ? a.size : b.size;
    int order = common ? memcmp(a.data, b.data, common) : 0;
    return order ? order : (a.size > b.size) - (a.size < b.size);
}

int btree_key_check(adapt_bytes key);
uint32_t btree_key_hint(adapt_bytes key, size_t prefix_size);
/* The length of the prefix that both have. */
size_t btree_key_common(adapt_bytes a, adapt_bytes b);
bool page_shares_prefix(const struct page *page, adapt_bytes key);

/* A transaction on one tree. */
struct access {
    adapt_txn *txn;
    const adapt_btree *tree;
};

/* Fails the transaction: with ADAPT_CONFLICT if the page was changing, or else ADAPT_DAMAGED. */
int btree_damage(const struct access *access);

#define ANY_LEVEL (PAGE_LEVEL_MAX + 1)

/* The page must be of this level. `spare` may get the bytes. */
int page_borrow(const struct access *access, uint64_t id, unsigned level, struct page_buffer *spare,
                struct page *page);
/* Makes the page a copy in `buffer`, which changes to the tree leave alone. */
void page_keep(struct page *page, struct page_buffer *buffer);

/* These are false if the page has a bad shape. */
static inline bool page_entry(const struct page *page, size_t index, struct entry *entry)
{
    struct page_slot slot;
    uint16_t size;
    memcpy(&slot, page->bytes + slot_offset(index), sizeof(slot));
    size_t key_at = slot.cell_at + CELL_HEAD;
    if (slot.cell_at < page->head.cells_at || key_at > PAGE_BYTES)
        return false;
    memcpy(&size, page->bytes + slot.cell_at, sizeof(size));
    *entry = (struct entry){
        {page->bytes + key_at, slot.key_size}, {NULL, size & ~CELL_LARGE}, size & CELL_LARGE};
    if (slot.key_size > ADAPT_BTREE_KEY_MAX || entry_bytes(entry) > ENTRY_BYTES_MAX ||
        key_at + slot.key_size + entry->payload.size > PAGE_BYTES)
        return false;
    entry->payload.data = page->bytes + key_at + slot.key_size;
    if (page->head.level > 0)
        return size == sizeof(uint64_t);
    return !entry->is_large || entry->payload.size == sizeof(struct large_value);
}

/* Child 0 is the first child; child n is that of entry n - 1. */
bool page_child(const struct page *page, size_t number, uint64_t *id);
/* Gives the first entry that is not below the key. */
bool page_search(const struct page *page, adapt_bytes key, size_t *index, bool *exact);

static inline struct large_value entry_large(const struct entry *entry)
{
    struct large_value large;
    memcpy(&large, entry->payload.data, sizeof(large));
    return large;
}

/* Copies an entry's value, for which the caller has made room. */
int page_read_value(const struct access *access, const struct entry *entry, void *out);

static inline size_t value_size(const struct entry *entry)
{
    return entry->is_large ? entry_large(entry).size : entry->payload.size;
}

/* The entries fit. */
void page_build(struct page_buffer *buffer, unsigned level, uint64_t first_child,
                const struct entry *entries, size_t count);
/* Returns the cell's size. */
size_t btree_cell_encode(uint8_t *out, const struct entry *entry);

/* The way from the root to a key, by level. `index` is a child's number, or in the leaf an entry's.
 */
struct trail {
    unsigned root_level;
    bool exact;
    bool at_right_edge;
    struct {
        uint64_t id;
        size_t index;
    } steps[PAGE_LEVEL_MAX + 1];
};

int btree_trail_find(const struct access *access, adapt_bytes key, struct page_buffer *spare,
                     struct trail *trail, struct page *leaf);

#endif
