/* A file's map and page table in the pool. docs/format/data.md describes them. */
#ifndef ADAPT_DATA_FORMAT_H
#define ADAPT_DATA_FORMAT_H

#include "graph_format.h"

#define MAP_INLINE_EXTENTS 2U
/* Bounds the work of turning inline extents into a table. */
#define MAP_INLINE_PAGES_MAX ((uint32_t)1 << 18)
#define MAP_EXTENT_UNWRITTEN ((uint32_t)1 << 31)
#define MAP_PINS_MAX UINT16_MAX

/* All zeros where there is none. Those in use come first, in the order of their pages. */
struct map_extent {
    uint32_t page;
    uint32_t pool_page;
    uint32_t pages; /* under MAP_EXTENT_UNWRITTEN */
};

enum map_flag {
    MAP_HAS_DEAD = 1, /* dead_first and dead_last are valid */
    MAP_LEASED = 2,   /* a direct client's log may hold newer writes */
    MAP_SPARE = 4,    /* not a file but a lease's own space, of the kind SPACE_DIRECT */
    MAP_FLAGS_KNOWN = 7,
};

/* The data part of an s-node. All zeros, seal included, is an empty file. */
struct file_map {
    uint32_t seal;
    uint8_t levels; /* of the table; 0 while the extents are inline */
    uint8_t flags;
    uint16_t pins;
    uint64_t size;
    uint64_t pages; /* allocated, with those of the dead range */
    uint32_t dead_first;
    uint32_t dead_last;
    union {
        struct map_extent extents[MAP_INLINE_EXTENTS];
        uint64_t root; /* the offset of the root's node */
    };
    uint64_t reserved;
};
static_assert(sizeof(struct file_map) == SNODE_DATA_SIZE, "the map fills its part of an s-node");

/* A table is a head and 64 checked words. The root is a node, whose header stands for the head. */
#define TABLE_BITS 6U
#define TABLE_SLOTS (1U << TABLE_BITS)
#define TABLE_LEVELS_MAX 6U
#define TABLE_WORDS_SIZE (TABLE_SLOTS * sizeof(uint64_t))
#define TABLE_SIZE (sizeof(struct table_head) + TABLE_WORDS_SIZE)

struct table_head {
    uint32_t seal;
    uint32_t owner;
    uint32_t first_page;
    uint8_t level;
    uint8_t reserved[19];
};
static_assert(sizeof(struct table_head) == sizeof(struct node_header), "both precede the words");

/*
 * An entry of level L spans 64^L pages. Its two low bits are its kind. Above them a table has its
 * offset in lines. A run has its length less one in 12 bits and then its page in the pool; it
 * starts where the span starts, and the rest of the span is a hole.
 */
enum entry_kind {
    ENTRY_HOLE = 0,
    ENTRY_UNWRITTEN = 1,
    ENTRY_WRITTEN = 2,
    ENTRY_TABLE = 3,
};
#define ENTRY_KIND_BITS 2U
#define ENTRY_LENGTH_BITS 12U
#define ENTRY_RUN_LEVEL_MAX 2U

#endif
