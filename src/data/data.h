/*
 * File contents: the size of a file, and the table that maps its pages to the pool.
 *
 * A file is any s-node; zeros in its data part are an empty one. Appends and writes into holes go
 * straight to their final place. A small overwrite goes through the journal, and a large one is a
 * Pseudo-File-Write: one copy into fresh space, then a swap of table entries. On `file` pools
 * overwrites go in place.
 *
 * Invariants
 *  D1. A page is a hole, unwritten (allocated, reads as zeros) or written.
 *  D2. No written page lies wholly past the end of the file, except in the dead range. Bytes past
 *      the end in the last page are undefined, and are zeroed when the file grows over them.
 *  D3. The dead range reads as a hole. Truncating and punching set it in one transaction, which
 *      makes them atomic, and data_trim then frees it in bounded steps.
 *  D4. The extents of a pinned file stay where they are: whatever would free one gives -ETXTBSY.
 *  D5. An alias in a region is used only while the page table agrees with it.
 *  D6. A file with SNODE_WIPE gives up bytes only as whole pages, which are wiped: every overwrite
 *      is a swap, unless the file is pinned. It takes no lease, whose space would be reused.
 *
 * Locking: every call takes the file's KEY_SNODE. Stores to data are not read back by the
 * transaction that makes them, so one transaction makes one changing call for each file.
 */
#ifndef ADAPT_DATA_H
#define ADAPT_DATA_H

#include <sys/uio.h>

#include "graph.h"

#define DATA_SIZE_MAX (16 * TIB)  /* past it: -EFBIG */
#define DATA_WRITE_MAX (16 * MIB) /* for one data_write; past it: -EINVAL */

/*
 * Results above zero of the calls that change a file. Either way the caller commits.
 *  DATA_AGAIN: the call did a bounded step but is not done. Repeat it in a new transaction. Any
 *              such call may give this, as it first clears a dead range that it finds.
 *  DATA_TRIM:  done, but a dead range is left. Put the s-node on a to-do list in this transaction,
 *              and call data_trim until it gives 0.
 */
enum {
    DATA_AGAIN = 1,
    DATA_TRIM = 2
};

struct data;

/* Zero gives the default for each. */
struct data_options {
    uint64_t swap_bytes;      /* overwrites from this size up are Pseudo-File-Writes */
    unsigned step_runs;       /* the runs of pages that one bounded step handles */
    unsigned region_mappings; /* the budget of all regions together */
    bool manual;              /* start no thread: regions are unmapped by data_collect alone */
};

/* The layer keeps nothing outside files, so a new pool needs no formatting. */
int data_open(struct store *store, struct graph *graph, const struct data_options *options,
              struct data **out) MUST_CHECK;
void data_close(struct data *data);

/* ---- Reading ---- */

struct data_info {
    uint64_t size;
    uint64_t pages; /* written and unwritten */
    bool trimming;  /* there is a dead range */
    bool leased;    /* a direct client may have written more than the pool's metadata shows */
    bool pinned;
};

int data_stat(struct data *data, struct tx *tx, snode_id file, struct data_info *info) MUST_CHECK;

/*
 * Replaces the contents of `pieces` with the `struct iovec`s that hold the range, which is cut at
 * the end of the file and at 1 GiB, and returns its length. There is at most one for each page
 * touched. They stay valid while the RCU section lasts that the caller began before the
 * transaction.
 */
int data_read(struct data *data, struct tx *tx, snode_id file, uint64_t offset, size_t length,
              struct vec *pieces) MUST_CHECK;

/* The same, copied out. Needs no RCU section. */
int data_read_into(struct data *data, struct tx *tx, snode_id file, uint64_t offset, void *out,
                   size_t length) MUST_CHECK;

/* SEEK_DATA, or SEEK_HOLE if `hole`; -ENXIO as lseek gives it. Unwritten pages count as holes. */
int data_seek(struct data *data, struct tx *tx, snode_id file, uint64_t offset, bool hole,
              uint64_t *found) MUST_CHECK;

/* ---- Changing. All give 0, DATA_AGAIN or a negative errno; DATA_TRIM only where it is named. ----
 */

/* Writes all of the bytes or none. They stay valid until the commit; NULL writes zeros. */
int data_write(struct data *data, struct tx *tx, snode_id file, uint64_t offset, const void *from,
               size_t length) MUST_CHECK;

/* Sets the size. Unless the file grows, also frees all pages past it. May give DATA_TRIM. */
int data_truncate(struct data *data, struct tx *tx, snode_id file, uint64_t size) MUST_CHECK;

/*
 * Makes a range read as zeros and frees its whole pages; the size stays. May give DATA_TRIM.
 * FALLOC_FL_ZERO_RANGE is this, followed by data_allocate.
 */
int data_punch(struct data *data, struct tx *tx, snode_id file, uint64_t offset,
               uint64_t length) MUST_CHECK;

/* One step of freeing the dead range, if there is one. Works on a full pool. */
int data_trim(struct data *data, struct tx *tx, snode_id file) MUST_CHECK;

/*
 * One step of emptying a file that is being deleted; after 0 it has no page, node or edge of this
 * layer. -ETXTBSY while it is pinned or leased: leave it on the to-do list, and try again later.
 */
int data_clear(struct data *data, struct tx *tx, snode_id file) MUST_CHECK;

/*
 * Fills the holes of [offset, end) with unwritten pages, and at last grows the file to `end` unless
 * `keep_size`. With DATA_AGAIN, `*next` is the `offset` for the next step. Gives -ENOSPC at once
 * for a range that cannot fit.
 */
int data_allocate(struct data *data, struct tx *tx, snode_id file, uint64_t offset, uint64_t end,
                  bool keep_size, uint64_t *next) MUST_CHECK;

/*
 * Copies a first part of a range, keeping holes, and says how much in `*copied`. With the result 0
 * that is 0 only at the end of the source. Ranges in one file must not overlap (-EINVAL).
 */
int data_copy(struct data *data, struct tx *tx, snode_id from, uint64_t from_offset, snode_id to,
              uint64_t to_offset, uint64_t length, uint64_t *copied) MUST_CHECK;

/* ---- Looking inside ---- */

enum data_state {
    DATA_HOLE,
    DATA_UNWRITTEN,
    DATA_WRITTEN,
};

/* Consecutive pages of a file, in one state, that are consecutive in the pool too. */
struct data_run {
    uint64_t page; /* the first, counted in the file */
    uint64_t pages;
    pool_off at; /* 0 for a hole */
    enum data_state state;
};

#define DATA_PAGES_MAX (DATA_SIZE_MAX / POOL_PAGE)

/* The longest run that starts at `page` and stops by `end`, where page < end <= DATA_PAGES_MAX. */
int data_run_at(struct data *data, struct tx *tx, snode_id file, uint64_t page, uint64_t end,
                struct data_run *run) MUST_CHECK;

/* Any callback may be NULL. One that returns a negative errno ends the walk with it. */
struct data_visitor {
    void *context;
    /* Every allocated run in order, with those of the dead range. */
    int (*run)(void *context, const struct data_run *run);
    /* Every table. An entry of level 0 maps one page. The root is the bytes of a node. */
    int (*table)(void *context, pool_off at, uint64_t size, unsigned level, bool root);
};

/*
 * Walks a file's whole map in transactions of its own, reporting damage and going on past it.
 * For a file that is not changing; use data_run_at for one that may be.
 */
int data_walk(struct data *data, snode_id file, const struct data_visitor *visitor,
              struct report *report);

/* Verifies one s-node's data part, and claims its pages and all tables but the root's node. */
void data_check_file(struct data *data, snode_id file, struct audit *audit, struct report *report);

/* The file that a slab object of kind SPACE_PAGE_TABLE belongs to. */
int data_table_owner(struct tx *tx, pool_off table, snode_id *owner) MUST_CHECK;

struct data_counters {
    uint64_t fresh_bytes;     /* written straight to holes and unwritten pages */
    uint64_t journaled_bytes; /* overwritten through the journal */
    uint64_t swapped_bytes;   /* overwritten by Pseudo-File-Write */
    uint64_t in_place_bytes;  /* overwritten in place, on `file` */
    uint64_t region_reads;    /* reads of several extents that a region served in one piece */
    uint64_t table_reads;     /* reads of several extents that went through the page table */
    uint64_t regions;         /* now */
    uint64_t region_mappings; /* now, with those that wait for their readers */
    uint64_t region_evictions;
};
void data_counters(struct data *data, struct data_counters *counters);

/* Waits for readers and unmaps retired regions. Not inside an RCU section. */
void data_collect(struct data *data);

/* Makes pool pages appear at `address` too, in place of what was there. -EINVAL if misaligned. */
int data_alias(const struct pool *pool, pool_off at, uint64_t length, void *address) MUST_CHECK;

/*
 * ---- For direct access ----
 * A client writes bytes by itself, so these calls change only the map, and several may share a
 * transaction. A lease keeps its space as the pages of a `spare` file of its own. The calls that
 * take `done` make one bounded step, and say how many pages that covered.
 */

/* -EPERM for a file with SNODE_WIPE. */
int data_set_leased(struct data *data, struct tx *tx, snode_id file, bool leased) MUST_CHECK;
/* Adds or removes one pin. */
int data_pin(struct data *data, struct tx *tx, snode_id file, bool pin) MUST_CHECK;
/* Grows the size, if it is smaller, and zeroes nothing. */
int data_extend(struct data *data, struct tx *tx, snode_id file, uint64_t size) MUST_CHECK;
/* Turns unwritten pages into written ones. */
int data_mark_written(struct data *data, struct tx *tx, snode_id file, uint64_t page,
                      uint64_t pages, uint64_t *done) MUST_CHECK;
/* Swaps pages, holes included. They are written in `file`, and unwritten in `spare`. */
int data_exchange(struct data *data, struct tx *tx, snode_id file, uint64_t page, snode_id spare,
                  uint64_t spare_page, uint64_t pages, uint64_t *done) MUST_CHECK;
/* Allocates one extent, as unwritten pages over a hole of `spare`. */
int data_add_spare(struct data *data, struct tx *tx, snode_id spare, uint64_t page,
                   const struct extent_wish *wish, struct extent *out) MUST_CHECK;
/* Frees the whole pages [first, end) of `spare`. Repeat it while it gives DATA_AGAIN. */
int data_drop_spare(struct data *data, struct tx *tx, snode_id spare, uint64_t first,
                    uint64_t end) MUST_CHECK;

#endif
