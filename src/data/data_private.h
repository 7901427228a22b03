/* What the files of the data layer share. */
#ifndef ADAPT_DATA_PRIVATE_H
#define ADAPT_DATA_PRIVATE_H

#include "data.h"
#include "data_format.h"

#define CHUNK_PAGES (POOL_CHUNK / POOL_PAGE)

enum write_way {
    WAY_FRESH,
    WAY_JOURNALED,
    WAY_SWAPPED,
    WAY_IN_PLACE,
    WAYS
};

struct data {
    struct store *store;
    struct graph *graph;
    struct data_options options;
    struct regions *regions;
    /* By lane, so that writers share no line. */
    struct {
        _Alignas(POOL_LINE) uint64_t bytes[WAYS];
    } written[POOL_LANES_MAX];
};

/* A file within one transaction. Changes to `map` reach the pool at file_save. */
struct file {
    struct data *data;
    struct tx *tx;
    snode_id id;
    pool_off map_at;
    struct file_map map;
    struct file_map saved;
    bool moved; /* pages have left it, so its region is stale */
};

static inline uint64_t run_end(const struct data_run *run)
{
    return run->page + run->pages;
}

/* The part of a run that lies in [first, end), which it must overlap. */
static inline struct data_run run_clip(const struct data_run *run, uint64_t first, uint64_t end)
{
    struct data_run part = *run;
    part.page = MAX(run->page, first);
    part.pages = MIN(run_end(run), end) - part.page;
    if (run->state != DATA_HOLE)
        part.at = off_add(run->at, (part.page - run->page) * POOL_PAGE);
    return part;
}

static inline bool run_continues(const struct data_run *run, const struct data_run *next)
{
    return next->page == run_end(run) && next->state == run->state &&
           (run->state == DATA_HOLE || next->at.v == run->at.v + run->pages * POOL_PAGE);
}

/* Where a byte of the file is, given the run that holds it. */
static inline pool_off run_place(const struct data_run *run, uint64_t offset)
{
    return off_add(run->at, offset - run->page * POOL_PAGE);
}

static inline struct data_run hole_run(uint64_t first, uint64_t end)
{
    return (struct data_run){.page = first, .pages = end - first, .state = DATA_HOLE};
}

/* Whether pages that a map names could be file data. */
static inline bool run_is_placed(const struct pool *pool, const struct data_run *run)
{
    return run->at.v >= POOL_LANES_AT && pool_holds(pool, run->at, run->pages * POOL_PAGE);
}

/* ---- map.c ---- */

/* 1 if the file has SNODE_WIPE, or 0. */
static inline int file_wipes(const struct file *file)
{
    return snode_wipes(file->tx, OFF(file->map_at.v - SNODE_DATA_AT));
}

int file_load(struct data *data, struct tx *tx, snode_id id, struct file *file) MUST_CHECK;
int file_save(struct file *file) MUST_CHECK;
/* An inline extent as a run, which has no pages if the extent is not in use. */
struct data_run map_inline_run(const struct file_map *map, unsigned index);
/* The run at `page`, cut at `end`. map_find shows the dead range as it is; file_find as a hole. */
int map_find(struct file *file, uint64_t page, uint64_t end, struct data_run *run) MUST_CHECK;
int file_find(struct file *file, uint64_t page, uint64_t end, struct data_run *run) MUST_CHECK;
/* Puts `run` in the place of `old`, which covers the same pages. Frees none of them. */
int map_replace(struct file *file, const struct data_run *old,
                const struct data_run *run) MUST_CHECK;

/* ---- table.c ---- */

/* Where a table stands in its tree. */
struct table {
    pool_off at;
    unsigned level;
    uint64_t first_page;
};

/* A decoded entry: a child if `child.at` is not 0, or else a run or a hole from its first page. */
struct entry {
    struct table child;
    struct data_run run;
};

static inline uint64_t level_span(unsigned level)
{
    return (uint64_t)1 << (TABLE_BITS * level);
}

static inline struct table table_root(const struct file_map *map)
{
    return (struct table){.at = OFF(map->root), .level = map->levels - 1U};
}

int table_load_entry(struct tx *tx, const struct table *table, unsigned slot,
                     struct entry *entry) MUST_CHECK;
/* May stop short of the longest run, at the end of a table. */
int table_find(struct file *file, uint64_t page, uint64_t end, struct data_run *run) MUST_CHECK;
int table_create_root(struct file *file) MUST_CHECK;
/* The table must map nothing. */
int table_delete_root(struct file *file) MUST_CHECK;
int table_set(struct file *file, const struct data_run *run) MUST_CHECK;

/* ---- space.c ---- */

static inline enum space_kind file_space_kind(const struct file_map *map)
{
    return map->flags & MAP_SPARE ? SPACE_DIRECT : SPACE_DATA;
}

/* Allocates a first part of [page, page + pages) where it best continues the file. */
int file_take_space(struct file *file, uint64_t page, uint64_t pages,
                    struct data_run *run) MUST_CHECK;
/* The one way in which a file's pages are freed. The caller takes them out of the map. */
int file_give_up(struct file *file, const struct data_run *run) MUST_CHECK;
/* Frees a bounded part of [*first, end), and moves `*first` past it. */
int file_free_step(struct file *file, uint64_t *first, uint64_t end) MUST_CHECK;

/* ---- resize.c ---- */

/* file_load for a change: gives DATA_AGAIN after a step at a dead range, if there is one. */
int file_load_to_change(struct data *data, struct tx *tx, snode_id id,
                        struct file *file) MUST_CHECK;
/* Zeroes the rest of what was the last page, up to `written_from`. */
int file_zero_tail(struct file *file, uint64_t old_size, uint64_t written_from) MUST_CHECK;
/* Grows the file. The caller itself writes the bytes from `written_from` on. */
int file_grow(struct file *file, uint64_t size, uint64_t written_from) MUST_CHECK;

/* ---- write.c ---- */

/* Overwrites written bytes where they are: atomically, except on `file`. */
int file_overwrite(struct file *file, pool_off at, const void *from, uint64_t length) MUST_CHECK;

/* ---- wipe.c ---- */

/* 1 if none of the file's bytes may be overwritten in place, or 0. */
int file_must_swap(const struct file *file) MUST_CHECK;
/* Opens the reserve to a write that only replaces pages, since as many come back. */
int file_prepare_swap(struct file *file, uint64_t page, uint64_t end) MUST_CHECK;
/* Swaps a written run for a copy with other bytes in [offset, end), and none past the file's end.
 */
int file_swap_run(struct file *file, const struct data_run *old, uint64_t offset, uint64_t end,
                  const void *from) MUST_CHECK;

/* ---- region.c ---- */

int regions_open(struct data *data) MUST_CHECK;
void regions_close(struct data *data);
/* A range of several runs as one piece, or NULL. May build the region. Inside an RCU section. */
const uint8_t *region_read(struct file *file, uint64_t offset, uint64_t length);
/* Retires the file's region when the transaction commits. */
int region_retire_at_commit(struct file *file) MUST_CHECK;
void regions_count(struct data *data, struct data_counters *counters);

#endif
