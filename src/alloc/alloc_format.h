/* The allocator's map and its notes, as the pool holds them. All of the map is checked words. */
#ifndef ADAPT_ALLOC_FORMAT_H
#define ADAPT_ALLOC_FORMAT_H

#include "alloc.h"

#define CHUNK_PAGES 512U
static_assert(CHUNK_PAGES * POOL_PAGE == POOL_CHUNK, "a chunk is a huge page");

/* A chunk's summary: its pages in use, whether a slab has room, and whether a page awaits wiping.
 */
#define SUMMARY_USED_MASK 0x3ffU
#define SUMMARY_SLAB_ROOM 0x400U
#define SUMMARY_WIPE 0x800U

/*
 * A page has two words, both 0 while it is free. Whole pages use the first: a kind and an owner.
 * In a slab each word stands alone for 32 objects, and is 0 while none of them is in use, so that
 * a note changes a single word.
 */
#define PAGE_KIND_MASK 0xfU
#define PAGE_OWNER_SHIFT 4
#define SLAB_KIND_SHIFT 4
#define SLAB_LINES_SHIFT 8
#define SLAB_BITS_SHIFT 16
#define SLAB_HEAD_MASK 0xffffU
#define SLAB_WORD_OBJECTS 32U

static inline uint64_t page_word(enum space_kind kind, snode_id owner)
{
    return kind | (uint64_t)owner.v << PAGE_OWNER_SHIFT;
}

static inline uint64_t slab_head(enum space_kind kind, unsigned lines)
{
    return SPACE_SLAB | (uint64_t)kind << SLAB_KIND_SHIFT | (uint64_t)lines << SLAB_LINES_SHIFT;
}

/*
 * In a struct tx_note, `count` is in pages, or for an object in lines. Pages that are freed or lent
 * with the kind SPACE_WIPE take that kind in the map, and do not become free.
 */
enum note_action {
    NOTE_TAKE_PAGES = 1,
    NOTE_FREE_PAGES = 2,
    NOTE_RETAG_PAGES = 3,
    NOTE_TAKE_OBJECT = 4,
    NOTE_FREE_OBJECT = 5,
    NOTE_LEND_PAGES = 6, /* to the record itself; the map never shows them in use */
};

#endif
