/*
 * Space: a slab allocator below a page and a buddy allocator from there up, and the `store` that
 * joins them to a pool and its journal.
 *
 * The persistent map says what each page is and which s-node owns it. Only checkpoints and recovery
 * write it, from the notes in the journal. Choices are made in DRAM, which is built from a summary
 * of one word per 2 MiB chunk and reads a chunk's part of the map when it first needs it.
 *
 * Invariants
 *  A1. Space that a transaction allocated is its own at once, and returns if it does not commit.
 *  A2. Freed space returns as J4 says, and is reused oldest first.
 *  A3. New space holds arbitrary bytes, which may differ between the pool's two views.
 *  A4. Pages that are given up to be wiped are in use, by nobody, until the last pass is durable.
 *
 * Locking: internal. No call here takes a key.
 */
#ifndef ADAPT_ALLOC_H
#define ADAPT_ALLOC_H

#include "journal.h"

struct alloc;

/* An s-node's index, which for a file is its inode number. Zero means none. */
typedef struct {
    uint32_t v;
} snode_id;

#define SNODE(value) ((snode_id){(value)})
#define SNODE_BITS 26

/* What space is for. The values are part of the format. */
enum space_kind {
    SPACE_FREE = 0,
    SPACE_SYSTEM = 1,     /* superblocks, anchors, journal and map */
    SPACE_SLAB = 2,       /* only as a page's kind: a page of small objects */
    SPACE_SNODES = 3,     /* the s-node table */
    SPACE_EDGES = 4,      /* the edge table */
    SPACE_NODE = 5,       /* a node, starting with its header */
    SPACE_NODE_BODY = 6,  /* the bytes of a node that has outgrown its place */
    SPACE_AREA = 7,       /* AFND areas and their table */
    SPACE_PAGE_TABLE = 8, /* file page tables */
    SPACE_DATA = 9,       /* file contents */
    SPACE_DIRECT = 10,    /* logs and spare space of direct clients */
    SPACE_WIPE = 11,      /* pages that their owner has given up, and that await wiping */
    SPACE_KINDS
};

const char *space_kind_name(enum space_kind kind);

/* ---- The store ---- */

struct store {
    struct pool *pool;
    struct journal *journal;
    struct alloc *alloc;
};

struct store_options {
    struct pool_options pool;
    struct journal_options journal;
};

/* Gives an open, empty store. The layers above format themselves, then call store_publish. */
int store_create(struct store *store, const char *path, const struct pool_recipe *recipe,
                 const struct store_options *options, struct error *error) MUST_CHECK;
int store_publish(struct store *store) MUST_CHECK;
int store_open(struct store *store, const char *path, const struct store_options *options,
               struct error *error) MUST_CHECK;
int store_close(struct store *store);
/* Closes the store and leaves the pool as a killed process would. */
void store_drop(struct store *store);
/* Grows the pool while it is in use. A crash leaves the old size or the new. */
int store_grow(struct store *store, uint64_t size, struct error *error) MUST_CHECK;

/* Secure deletion, since the store was opened. */
struct store_wipes {
    uint64_t pending_bytes;   /* in pages that await wiping */
    uint64_t pending_records; /* in the journal, likewise */
    uint64_t wiped_bytes;
    uint64_t wiped_journal_bytes;
};
void store_wipes(struct store *store, struct store_wipes *wipes);
/* Completes the wipes of all commits that have returned. Free if there are none. */
int store_finish_wipes(struct store *store) MUST_CHECK;

/* ---- Objects: contiguous, aligned to 64 bytes, and to a page from ALLOC_SLAB_MAX + 1 up ---- */

#define ALLOC_SLAB_MAX ((uint64_t)2048)

/* The bytes that an object of this size really gets. */
uint64_t alloc_capacity(uint64_t size);

/* Slab pages hold one kind each. They record no owner, so small objects name their own. */
int alloc_object(struct alloc *alloc, struct tx *tx, uint64_t size, enum space_kind kind,
                 snode_id owner, pool_off *at) MUST_CHECK;
/* `size` is the size asked for, or any other with the same capacity. */
int alloc_free_object(struct alloc *alloc, struct tx *tx, pool_off at, uint64_t size) MUST_CHECK;

/* Frees it wiped: a small one by tx_wipe, and a large one as alloc_wipe_extent does. */
int alloc_wipe_object(struct alloc *alloc, struct tx *tx, pool_off at, uint64_t size,
                      snode_id owner) MUST_CHECK;

/* ---- Extents: runs of pages, any part of which can be freed ---- */

struct extent {
    pool_off at;
    uint32_t pages;
};

struct extent_wish {
    uint32_t pages;     /* wanted */
    uint32_t min_pages; /* accepted, at least 1 */
    pool_off goal;      /* continue here if this page is free; may be 0 */
    /*
     * Part of a large file: failing the goal, start `phase` pages into an empty chunk, and keep
     * others out of the rest of that chunk until space is short.
     */
    bool large;
    uint32_t phase;
};

int alloc_extent(struct alloc *alloc, struct tx *tx, const struct extent_wish *wish,
                 enum space_kind kind, snode_id owner, struct extent *out) MUST_CHECK;
int alloc_free_extent(struct alloc *alloc, struct tx *tx, struct extent extent) MUST_CHECK;
/* Frees pages that are wiped before they are reused, even across a crash. Needs no space. */
int alloc_wipe_extent(struct alloc *alloc, struct tx *tx, struct extent extent,
                      snode_id owner) MUST_CHECK;
/* Gives allocated pages another kind or owner. */
int alloc_retag(struct alloc *alloc, struct tx *tx, struct extent extent, enum space_kind kind,
                snode_id owner) MUST_CHECK;

/*
 * For tests that sweep failures: the nth allocation from now gives -ENOSPC, which is not tried
 * again; 0 for none. Returns what was left of the count before, so 0 if that failure happened.
 */
uint64_t alloc_fail_nth(struct alloc *alloc, uint64_t nth);

/* ---- Looking at space ---- */

struct alloc_usage {
    uint64_t total;     /* the pool's size */
    uint64_t system;    /* superblocks, journal and map */
    uint64_t free;      /* in whole pages, with those that are freed but not yet reusable */
    uint64_t available; /* free, less the reserve */
};
void alloc_usage(struct alloc *alloc, struct alloc_usage *usage);
/* Whether under half of the reserve is left. It is then for deleting alone. Takes no lock. */
bool alloc_reserve_is_low(const struct alloc *alloc);

/* One page of the persistent map, which is as new as the last checkpoint. */
struct page_info {
    enum space_kind kind;
    snode_id owner;              /* not for slabs */
    enum space_kind object_kind; /* slabs only, as are the next two */
    uint32_t object_size;
    uint64_t objects; /* a bit for each object in use */
};
/* -EIO if that part of the map is damaged. */
int alloc_page_info(struct alloc *alloc, pool_off at, struct page_info *info) MUST_CHECK;

struct page_use {
    enum space_kind kind;
    snode_id owner;
    bool recent; /* taken since the last checkpoint, so the map does not know its kind yet */
};
/* Describes the `wanted` pages of one 2 MiB chunk. Those that it cannot read count as free. */
void alloc_survey(struct alloc *alloc, uint32_t number, const uint8_t *wanted,
                  struct page_use *uses);

/* ---- Auditing: every layer claims the space that it uses, and the claims must equal the map ----
 */

struct audit;

/* The store must be idle and checkpointed, as it is after opening. Claims the system's space. */
int audit_begin(struct alloc *alloc, struct report *report, struct audit **out) MUST_CHECK;
/* These report a claim that is misplaced or overlaps another, and then return false. */
bool audit_object(struct audit *audit, pool_off at, uint64_t size, enum space_kind kind,
                  snode_id owner);
bool audit_extent(struct audit *audit, struct extent extent, enum space_kind kind, snode_id owner);
/*
 * Reports leaked space, space in use that the map calls free, and a wrong summary.
 * -ENOMEM if any claim could not be recorded.
 */
int audit_compare(struct audit *audit);
/* What has been claimed in the page that holds `at`. */
void audit_page_info(const struct audit *audit, pool_off at, struct page_info *info);
/* For repair: hands out no more of this page until the store is closed or its map is rebuilt. */
void alloc_withhold(struct alloc *alloc, pool_off at);
/* Replaces the map with the claims. No other thread may use the store. */
int audit_rebuild(struct audit *audit) MUST_CHECK;
void audit_end(struct audit *audit);

#endif
