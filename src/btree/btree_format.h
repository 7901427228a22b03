/* The bytes of a B+tree's nodes. docs/format/library.md describes them. */
#ifndef ADAPT_BTREE_FORMAT_H
#define ADAPT_BTREE_FORMAT_H

#include <adapt/btree.h>

#define TAG_PAGE 0x42545001U
#define TAG_LARGE_VALUE 0x42545601U

#define PAGE_BYTES ADAPT_NODE_SIZE_PAGE
#define PAGE_PREFIX_MAX 31
#define PAGE_LEVEL_MAX 31

/* A page is this, then a slot for each entry in the order of keys, a gap, and the cells. */
struct page_head {
    uint16_t level; /* 0 for a leaf */
    uint16_t count;
    uint16_t cells_at;
    uint16_t used;        /* by slots and live cells */
    uint64_t first_child; /* of a branch: holds what is below its first key */
    uint8_t prefix_size;
    uint8_t prefix[PAGE_PREFIX_MAX]; /* all of the page's keys start with this */
};
_Static_assert(sizeof(struct page_head) == 48, "the layout is fixed");

struct page_slot {
    uint32_t hint; /* the key's 4 bytes after the prefix, padded with zeros, as one number */
    uint16_t cell_at;
    uint16_t key_size;
};
_Static_assert(sizeof(struct page_slot) == 8, "the layout is fixed");

/*
 * A cell is 16 bits of size, the whole key, and that many bytes: a value, a child's ID, or, with
 * CELL_LARGE in the size, a `struct large_value`.
 */
#define CELL_HEAD sizeof(uint16_t)
#define CELL_LARGE 0x8000U

struct large_value {
    uint64_t id;
    uint64_t size;
};

#define PAGE_ROOM (PAGE_BYTES - sizeof(struct page_head))
/* With its slot. Four fit in a page, so a split or a rebalance always finds a place to cut. */
#define ENTRY_BYTES_MAX 1000U
#define PAGE_ENTRIES_MAX (PAGE_ROOM / (sizeof(struct page_slot) + CELL_HEAD))

_Static_assert(sizeof(struct page_slot) + CELL_HEAD + ADAPT_BTREE_KEY_MAX +
                       sizeof(struct large_value) <=
                   ENTRY_BYTES_MAX,
               "the longest key has room for a large value");

#endif
