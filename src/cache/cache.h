/*
 * Class-aware caching: which bytes of a `file` pool stay in memory.
 *
 * They can be in two caches: the pages of the pool's file, and the kernel's pages for the mount.
 * This layer keeps a ledger of each, and evicts from both to stay within one budget. Spare pages go
 * first (free space, and what the other cache holds too), then large files, then small ones, and
 * metadata last. Under pressure a read that the kernel will keep passes the pool's cache by.
 *
 * Invariants
 *  C1. The ledgers only guide eviction. A wrong one costs memory or time, never data.
 *  C2. The kernel's ledger is an upper bound, as the kernel does not say what it reclaims. The
 *      pool's is corrected by a census, which traces each resident page to its owner.
 *  C3. The kernel's pages go only through `drop`, whose provider keeps writes in flight safe.
 *  C4. With no requests, the layer's threads sleep without a timer.
 *
 * Locking: every call may be made from any thread, outside transactions and RCU sections. The
 * census mutex comes before every lock of the layers below; the others are leaves.
 */
#ifndef ADAPT_CACHE_H
#define ADAPT_CACHE_H

#include "fs.h"

struct cache;

#define CACHE_SMALL_BELOW (18 * KIB)
#define CACHE_SIZE_MIN (16 * MIB)

struct cache_options {
    uint64_t size;        /* 0: only the memory cgroup and the machine set a limit */
    uint64_t small_below; /* 0 for CACHE_SMALL_BELOW */
    bool classes_off;     /* evict all classes alike */
    /* Takes pages from the kernel. May wait for requests; never called by a thread that serves. */
    void (*drop)(void *context, snode_id inode, uint64_t offset, uint64_t length);
    void *context;
};

/* Whether the pool has pages that can come and go. Only such a one can have a cache. */
bool cache_suits(const struct pool *pool);
int cache_open(struct fs *fs, const struct cache_options *options, struct cache **out) MUST_CHECK;
/* Ends the calls of `drop`, so requests must still be served. The other calls stay valid. */
void cache_stop(struct cache *cache);
void cache_close(struct cache *cache);

/* ---- What the mount does ---- */

/* Some bytes of a file on their way through the mount. */
struct transfer {
    snode_id inode;
    uint64_t offset;
    size_t size;
    bool kernel_keeps; /* they are in the kernel's pages, or are about to be */
};

/* For every request, as any may bring metadata in. */
void cache_note_request(struct cache *cache);
/* As fs_read_pieces. `scratch` starts on a page, and has room for the size rounded up to one. */
int cache_read(struct cache *cache, const struct transfer *read, void *scratch,
               fs_deliver_fn *deliver, void *context) MUST_CHECK;
/* Counts a write whose pages may have been refilled. True if this byte's page is known as read. */
bool cache_note_refill(struct cache *cache, snode_id inode, uint64_t offset);
/* After a write and before its reply. */
void cache_pace_write(struct cache *cache);
/*
 * After the reply, so that the writer does not wait for the ledgers. `in_flight` says that the
 * kernel changed its pages first and does not count them as dirty, as when it writes through.
 */
void cache_note_write(struct cache *cache, const struct transfer *write, bool in_flight);
/* fs_copy, in a step that the budget can take. */
ssize_t cache_copy(struct cache *cache, snode_id from, uint64_t from_offset, snode_id to,
                   uint64_t to_offset, uint64_t length) MUST_CHECK;
/* The file's size or class has been set. */
void cache_note_change(struct cache *cache, snode_id inode);
/* The kernel has let go of the inode, and so of its pages. */
void cache_note_forget(struct cache *cache, snode_id inode);

/* ---- Statistics ---- */

struct cache_stats {
    uint64_t limit;  /* the least of the option, the cgroup's limit and the machine's memory */
    uint64_t budget; /* what that leaves for the two caches */
    uint64_t unused; /* resident pages of free space */
    uint64_t reviews, censuses, refills;
    struct cache_class_stats {
        uint64_t in_pool, in_kernel;    /* bytes resident now */
        uint64_t hit_bytes, miss_bytes; /* of reads: found in the pool's pages, or on the disk */
        uint64_t evicted_bytes;         /* not counting spare pages */
    } classes[FS_CLASSES];              /* FS_CLASS_AUTO stays zero */
};

/* Takes a census, unless one that was costly is still recent. */
void cache_measure(struct cache *cache, struct cache_stats *stats);

/* ---- The memory that this process may use ---- */

struct memory_room {
    uint64_t limit; /* of the cgroup that leaves the least room, or else the machine's memory */
    uint64_t taken; /* of that, by everything but the pages of files */
};

/* Finds this process's memory cgroup, version 1 or 2. `proc` is "/proc" outside tests. */
struct memory_gauge;
int memory_gauge_open(const char *proc, struct memory_gauge **out) MUST_CHECK;
struct memory_room memory_gauge_read(const struct memory_gauge *gauge);
void memory_gauge_close(struct memory_gauge *gauge);

#endif
