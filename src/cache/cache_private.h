/* What the files of the cache share. */
#ifndef ADAPT_CACHE_PRIVATE_H
#define ADAPT_CACHE_PRIVATE_H

#include <pthread.h>
#include <sys/queue.h>

#include "cache.h"

#define PAGES_IN_CHUNK ((unsigned)(POOL_CHUNK / POOL_PAGE))
#define MILLISECOND ((uint64_t)1000000)

/* In the order in which they give way. Those before TIER_LARGE are spare. */
enum tier {
    TIER_UNUSED,
    TIER_LARGE_COPY, /* pages of the pool whose bytes the kernel has too */
    TIER_SMALL_COPY,
    TIER_LARGE,
    TIER_SMALL,
    TIER_METADATA,
    TIERS,
};

/* ---- pool_ledger.c: the pool's resident pages, by chunk ---- */

struct page_set {
    uint64_t words[PAGES_IN_CHUNK / 64];
};

static inline bool page_set_has(const struct page_set *set, unsigned page)
{
    return set->words[page / 64] >> (page % 64) & 1;
}

static inline void page_set_add(struct page_set *set, unsigned page)
{
    set->words[page / 64] |= (uint64_t)1 << (page % 64);
}

unsigned page_set_count(const struct page_set *set);

struct pool_ledger {
    struct held_chunk **chunks; /* by number */
    TAILQ_HEAD(, held_chunk) queues[TIERS];
    uint64_t bytes[TIERS];
    uint64_t overhead;
};

struct pool_victim {
    uint32_t chunk;
    struct page_set pages;
};

int pool_ledger_open(struct pool_ledger *ledger, uint64_t size_max) MUST_CHECK;
void pool_ledger_close(struct pool_ledger *ledger);
/* Puts pages in a tier. With `reused` they survive its next pass. */
void pool_ledger_note(struct pool_ledger *ledger, pool_off at, uint64_t length, enum tier tier,
                      bool reused);
/* False, with empty sets, if the chunk has no pages here. */
bool pool_ledger_get(const struct pool_ledger *ledger, uint32_t chunk,
                     struct page_set sets[static TIERS]);
void pool_ledger_set(struct pool_ledger *ledger, uint32_t chunk,
                     const struct page_set sets[static TIERS]);
/* Takes out the pages that should go next, from a tier that has some. */
void pool_ledger_pick(struct pool_ledger *ledger, enum tier tier, struct pool_victim *victim);

/* ---- kernel_ledger.c: the kernel's pages for the mount, by file ---- */

enum standing {
    STANDING_NEW,    /* brought in once */
    STANDING_PROVEN, /* wanted again soon after it was evicted */
    STANDING_GHOST,  /* evicted, and remembered for a while */
    STANDINGS,
};

struct kernel_ledger {
    struct span **buckets;
    size_t bucket_count, span_count;
    struct span_queue {
        TAILQ_HEAD(, span) spans;
        uint64_t bytes;
    } queues[TIERS][STANDINGS];
    uint64_t evicted[TIERS]; /* bytes, ever: the clock by which ghosts age */
    uint64_t class_bytes[FS_CLASSES];
};

struct kernel_victim {
    snode_id inode;
    enum fs_class class;
    uint64_t offset, length;
    uint64_t bytes; /* that were resident in the range */
};

/* A file, with the class that it has now and the tier that this puts it in. */
struct ranked_file {
    snode_id inode;
    enum fs_class class;
    enum tier tier;
    uint64_t size;
};

static inline enum tier tier_of_copy(const struct ranked_file *file)
{
    return file->class == FS_CLASS_LARGE ? TIER_LARGE_COPY : TIER_SMALL_COPY;
}

int kernel_ledger_open(struct kernel_ledger *ledger) MUST_CHECK;
void kernel_ledger_close(struct kernel_ledger *ledger);
void kernel_ledger_note(struct kernel_ledger *ledger, const struct ranked_file *file,
                        uint64_t first_page, uint64_t end_page, bool read_in);
/* Follows a change of class or size. */
void kernel_ledger_update(struct kernel_ledger *ledger, const struct ranked_file *file);
void kernel_ledger_forget(struct kernel_ledger *ledger, snode_id inode);
/* Whether the page is there because it was read, and not just written. */
bool kernel_ledger_was_read(const struct kernel_ledger *ledger, snode_id inode, uint64_t page);
uint64_t kernel_ledger_bytes(const struct kernel_ledger *ledger, enum tier tier);
uint64_t kernel_ledger_overhead(const struct kernel_ledger *ledger);
/* Takes out the pages that should go next, from a tier that has some. */
void kernel_ledger_pick(struct kernel_ledger *ledger, enum tier tier, struct kernel_victim *victim);

/* ---- The whole ---- */

struct census {
    pthread_mutex_t mutex; /* guards the rest, and is held while one is taken */
    uint64_t bytes[FS_CLASSES];
    uint64_t unused;
    uint64_t ended_ns, took_ns;
};

struct cache {
    struct fs *fs;
    struct cache_options options;
    struct pool_pager pager;
    struct memory_gauge *gauge;
    struct memory_room room; /* as the policy's thread last read it, and when */
    uint64_t room_read_ns;
    struct census census;

    /* Atomic. */
    uint64_t growth;    /* bytes that may have come in, ever */
    uint64_t review_at; /* the growth at which the next review is due */
    uint64_t requests;
    uint64_t step; /* the growth between reviews */
    bool pressed;  /* the two caches are near enough to the budget to be careful */

    pthread_mutex_t mutex; /* guards the rest */
    struct pool_ledger pool;
    struct kernel_ledger kernel;
    struct cache_stats stats;
    bool kernel_enforces; /* the limit is not the option's */
    uint64_t reviewed;    /* the growth at which the last finished review began */
    uint64_t explained;   /* bytes read from the disk that the ledgers know about */
    uint64_t blind_base;  /* see `unaccounted` in policy.c */
    bool review_wanted, stopping, running;
    pthread_cond_t wake, caught_up;
    pthread_t thread;
};

/* ---- cache.c ---- */

enum tier cache_tier(const struct cache *cache, enum fs_class class);
/* False if the inode is not a file that can be read. */
bool cache_rank(struct cache *cache, snode_id inode, struct ranked_file *file);
void monotonic_condition_init(pthread_cond_t *condition);
/* False once the time has come. */
bool wait_before(pthread_cond_t *condition, pthread_mutex_t *mutex, uint64_t deadline_ns);

/* ---- policy.c ---- */

int policy_start(struct cache *cache) MUST_CHECK;
void policy_stop(struct cache *cache);
void policy_grow(struct cache *cache, uint64_t bytes);
/* Waits briefly if memory has been filling faster than it is being freed. */
void policy_keep_pace(struct cache *cache);
void policy_take_census(struct cache *cache, uint64_t cheap_ns);
/* The private view's copies, which are metadata. */
uint64_t policy_private_bytes(const struct cache *cache);

/* ---- census.c. The caller holds the census mutex. ---- */

void cache_count_pages(struct cache *cache);

/* ---- evict.c ---- */

/* Evicts until the ledgers hold at most `goal` bytes, as far as that is this layer's to do. */
void evict_down_to(struct cache *cache, uint64_t goal);
/* What the ledgers hold. The caller holds the mutex. */
uint64_t evict_total(const struct cache *cache);

#endif
