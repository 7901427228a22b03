/* What the files of the allocator share. Pages and chunks go by their numbers here. */
#ifndef ADAPT_ALLOC_PRIVATE_H
#define ADAPT_ALLOC_PRIVATE_H

#include <pthread.h>

#include "alloc_format.h"

#define CHUNK_ORDER 9U
#define CHUNK_WORDS (CHUNK_PAGES / 64)
#define SLAB_CLASSES 14U

/* A chunk with free pages waits in one queue: below CHUNK_ORDER, that of its largest buddy. */
enum {
    QUEUE_EMPTY = CHUNK_ORDER,
    QUEUE_KEPT, /* a large file is growing into it */
    QUEUES,
    QUEUE_NONE = QUEUES,
};

struct slab {
    uint64_t free; /* objects that are neither in use nor in a stash */
    uint8_t lines; /* of an object; 0 if the page is no slab */
    uint8_t kind;
};

/* All zeros until it is loaded from the map. */
struct chunk {
    uint64_t free[CHUNK_WORDS];
    struct slab *slabs; /* one for each page, while any page is a slab */
    uint32_t previous, next;
    uint16_t free_count;
    uint16_t slab_count;
    uint8_t queue;
    uint8_t cursor; /* the word of `free` where the last search ended */
    bool loaded;
    bool distrusted; /* its map is damaged, so none of it is handed out */
    /* The pages whose words the running checkpoint has changed; under the checkpoint mutex. */
    uint16_t touched_from, touched_to;
};

struct chunk_queue {
    uint32_t first, last, count;
};

/* Slab pages with room, oldest first. An entry that has gone stale is skipped. */
struct slab_queue {
    struct vec pages;
    size_t next;
};

struct run {
    uint64_t first;
    uint64_t count;
};

/* Space that one lane can hand out without the heap's mutex. */
struct stash {
    _Alignas(64) pthread_mutex_t mutex;
    struct run runs[2]; /* for metadata, and for data */
    struct slab_stash {
        uint64_t page;
        uint64_t free;
    } slabs[SPACE_KINDS][SLAB_CLASSES];
};

/* Pages of the kind SPACE_WIPE. The counts only rise, and each is at most the one before it. */
struct wiper {
    uint64_t given_pages;  /* by commits, or by the last owner */
    uint64_t queued_pages; /* retired and released */
    uint64_t wiped_pages;
    pthread_mutex_t work_mutex; /* held throughout a batch; comes before the checkpoint mutex */
    pthread_mutex_t mutex;      /* guards what follows, and comes last of all locks */
    pthread_cond_t changed;
    struct vec queue; /* struct tx_note, oldest first */
    size_t next;
    pthread_t thread;
    bool has_thread;
    bool manual;
    bool stopping;
};

struct alloc {
    struct stash stashes[POOL_LANES_MAX];
    struct pool *pool;
    struct journal *journal; /* NULL during recovery */
    bool tolerant;           /* of damage to the map, as the checker and the inspector are */
    struct chunk *chunks;
    uint64_t reserve_pages;
    uint64_t fail_countdown; /* see alloc_fail_nth */
    bool failure_injected;
    bool growing;

    _Alignas(64) pthread_mutex_t heap_mutex;
    uint64_t free_pages; /* in the heap, loaded or not */
    struct chunk_queue queues[QUEUES];
    struct slab_queue slab_queues[SPACE_KINDS][SLAB_CLASSES];
    uint32_t next_empty, next_partial; /* how far the summary has been searched */

    /* Frees on their way back: committed, then replayed, then retired, then released. */
    _Alignas(64) uint64_t owed_notes;
    uint64_t owed_pages;
    struct vec replayed;
    struct vec touched;
    pthread_mutex_t retired_mutex;
    struct vec retired;
    pthread_mutex_t release_mutex;
    struct wiper wiper;
};

static inline uint32_t chunk_count(const struct alloc *alloc)
{
    return (uint32_t)(pool_size(alloc->pool) / POOL_CHUNK);
}

static inline uint64_t slab_all(unsigned lines)
{
    return UINT64_MAX >> (64 - 64 / lines);
}

/* Whether the note's space has to go back to the heap if its transaction does not commit. */
static inline bool note_takes(const struct tx_note *note)
{
    return note->action == NOTE_TAKE_PAGES || note->action == NOTE_TAKE_OBJECT ||
           note->action == NOTE_LEND_PAGES;
}

/* map.c */
struct map {
    struct pool *pool;
    pool_off summary;
    pool_off pages;
};
struct map map_at(struct pool *pool, pool_off at, uint64_t size);
struct map map_of(struct pool *pool);
bool map_read_summary(const struct map *map, uint32_t chunk, uint64_t *summary);
bool map_read_page(const struct map *map, uint64_t page, uint64_t values[static 2]);
bool map_chunk_is_blank(const struct map *map, uint32_t chunk);
int map_write(const struct map *map, uint64_t page, unsigned half, uint64_t value);
/* Flushes the words of pages [from, to) of a chunk, and rewrites its summary. */
int map_settle(const struct map *map, uint32_t chunk, unsigned from, unsigned to);
int map_fill(const struct map *map, struct run run, uint64_t value);
uint64_t map_summarise(const struct map *map, uint32_t chunk);
bool map_parse(const uint64_t values[static 2], struct page_info *info);
bool map_awaits_wipe(const uint64_t values[static 2]);
bool map_allows(const struct pool *pool, pool_off at, uint64_t size);
struct run map_header_run(const struct pool *pool);
struct run map_own_run(const struct pool *pool);

/* chunk.c. The caller holds the heap's mutex, here and in buddy.c. */
void chunks_start(struct alloc *alloc, bool resume_wipes);
void chunks_forget(struct alloc *alloc);
struct chunk *chunk_load(struct alloc *alloc, uint32_t number);
bool chunk_load_partial(struct alloc *alloc, unsigned most);
bool chunk_load_empty(struct alloc *alloc, uint32_t *number);
bool chunk_is_empty(const struct alloc *alloc, uint32_t number);
void chunk_requeue(struct alloc *alloc, uint32_t number, bool keep);
int chunk_find_buddy(struct chunk *chunk, unsigned order);

/* buddy.c */
uint64_t heap_spare(const struct alloc *alloc, bool may_use_reserve);
bool heap_take_at(struct alloc *alloc, const struct extent_wish *wish, struct run *run);
bool heap_take(struct alloc *alloc, const struct extent_wish *wish, uint64_t most, struct run *run);
void heap_give(struct alloc *alloc, struct run run);

/* slab.c, under the heap's mutex too, apart from the first two. */
unsigned slab_lines(uint64_t size);
unsigned slab_class(unsigned lines);
bool slab_is_placed(pool_off at, unsigned lines);
int slab_adopt(struct alloc *alloc, uint64_t page, enum space_kind kind, unsigned lines);
int slab_refill(struct alloc *alloc, enum space_kind kind, unsigned lines, bool may_use_reserve,
                struct slab_stash *stash);
void slab_give(struct alloc *alloc, uint64_t page, uint64_t objects);

/* take.c */
bool stashes_drain(struct alloc *alloc, bool slabs_only);
int alloc_lend(void *context, struct tx *tx, pool_off *at, uint64_t *size);

/* wiper.c */
void wiper_init(struct wiper *wiper);
void wiper_stop(struct wiper *wiper);
void wiper_destroy(struct wiper *wiper);
/* Queues pages that no record or reader knows any more. False when memory is short. */
bool wiper_add(struct alloc *alloc, const struct tx_note *note);
/* Queues what the map shows. For a store in which nothing is pending otherwise. */
void wiper_resume_chunk(struct alloc *alloc, const struct map *map, uint32_t number);
void wiper_wake(struct alloc *alloc);
/* The `abandoned` and `wipe` of a struct journal_space. */
void wiper_abandoned(void *context, const struct tx_note *notes, size_t count);
int wiper_help(void *context, bool all);

/* notes.c */
struct journal_space alloc_as_space(struct alloc *alloc);
void note_give_back(struct alloc *alloc, const struct tx_note *note);

#endif
