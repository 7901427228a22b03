/*
 * The pool: one mapped file or device, and the only code that flushes, fences or syncs.
 *
 * A pool has two views. `data` is the shared mapping, which is what the medium holds. `meta` is
 * where metadata is read. On `dax` and `memory` they are one mapping. On `file`, `meta` is a
 * private mapping that runs ahead of the medium, because the kernel writes a shared mapping back in
 * any order. Bytes are read through the view that they were written for, and never before they
 * were written. In a pool opened for inspection both views are private, so that recovery can run
 * without changing a byte.
 *
 * Locking: none. The views never move while the pool is open.
 */
#ifndef ADAPT_POOL_H
#define ADAPT_POOL_H

#include <syslog.h>

#include "pool_format.h"

enum pool_medium {
    POOL_DAX = 1,
    POOL_MEMORY,
    POOL_FILE,
};

/* The ordering points of the protocols, named so that a simulator can drop each in turn. */
enum pool_point {
    POINT_NEW_DATA, /* new data before the record that points to it */
    POINT_RECORD,   /* the record before its changes in place: the commit point */
    POINT_APPLIED,  /* the changes in place before their records are retired */
    POINT_RETIRED,  /* the retirement before the lanes and the freed space are reused */
    POINT_OTHER,    /* formatting, superblocks */
    POINT_WIPE, /* each pass of a wipe before the next, and the last before the space is reused */
};

/* Stands behind the pool and sees every flush, fence and sync in place of the hardware. */
struct pool_simulator {
    enum pool_medium medium;
    uint8_t boot_id[16];
    void *context;
    void (*flush)(void *context, pool_off at, uint64_t length);
    /* Called for a fence on `dax` and for a sync on `file`, which may fail. */
    int (*barrier)(void *context, enum pool_point point);
    /*
     * May be NULL. A shared mapping of the pool's file, with room for its growth, to serve as
     * `data`. Faulting a new one in would be most of what each crash image costs.
     */
    uint8_t *mapping;
    uint64_t mapping_size;
};

struct pool_options {
    bool inspect;  /* never change the pool; share it with other inspectors */
    bool prefault; /* fault the pool in from a background thread */
    /* Opens a pool whose repair is under way. With `inspect`, the caller holds its lock already. */
    bool repair;
    const struct pool_simulator *simulator;
    /* Receives lines with a syslog priority. NULL discards them. */
    void (*log)(void *context, int priority, const char *line);
    void *log_context;
};

struct pool_recipe {
    uint64_t size;     /* 0: the size of the existing device or pool */
    const char *label; /* may be NULL */
    bool force;        /* replace an existing pool that is not in use */
    uint64_t seed;     /* 0: a random one. Tests fix it to be repeatable. */
    void (*progress)(void *context, uint64_t done, uint64_t total); /* may be NULL */
    void *progress_context;
};

/* The layers above read these fields and change none. */
struct pool {
    uint8_t *data;
    uint8_t *meta;
    uint64_t size_now;  /* read it with pool_size */
    uint64_t size_max;  /* the addresses set aside for growth */
    uint64_t alignment; /* at which parts of the pool can be mapped again elsewhere */
    enum pool_medium medium;
    int fd;
    int failure;     /* read it with pool_failure */
    uint64_t faults; /* read it with pool_faults */
    uint8_t boot_id[16];
    struct pool_super super;
    struct pool_options options;
    struct pool_private *private;
};

/* ---- Opening and closing ---- */

/*
 * Makes the file, takes its lock and maps it, with zeroed anchors and map. It becomes a pool at
 * pool_publish; closing it before then removes a file that this call made.
 */
int pool_create(const char *path, const struct pool_recipe *recipe,
                const struct pool_options *options, struct pool **out, struct error *error);
int pool_publish(struct pool *pool);

/* Waits briefly for an owner that is leaving, and gives -EBUSY for one that is not. */
int pool_open(const char *path, const struct pool_options *options, struct pool **out,
              struct error *error);

/* Tells those who wait for the lock that it will be free soon, so that they keep waiting. */
void pool_announce_close(struct pool *pool);
void pool_close(struct pool *pool);

/* The pool's path, escaped for messages. */
const char *pool_name(const struct pool *pool);
/* Returns once `options.prefault` has done its work. For the thread that opened the pool. */
void pool_prefault_wait(struct pool *pool);

const char *pool_medium_name(enum pool_medium medium);

/* Reports a damaged or outdated superblock. pool_publish writes both afresh. */
void pool_check(const struct pool *pool, struct report *report);

/* Writes both superblocks, saying whether a repair is under way. */
int pool_publish_repair(struct pool *pool, bool under_way) MUST_CHECK;

/* Allocates and maps the pool up to `size`, which the superblock does not claim yet. */
int pool_extend(struct pool *pool, uint64_t size, struct error *error);
/* Makes the extension part of the pool, with the allocator's map at its new place. */
int pool_publish_growth(struct pool *pool, uint64_t size, pool_off map_at);

static inline uint64_t pool_size(const struct pool *pool)
{
    return __atomic_load_n(&pool->size_now, __ATOMIC_ACQUIRE);
}

/* Whether a range, perhaps read from a damaged pool, lies inside the pool. */
static inline bool pool_holds(const struct pool *pool, pool_off at, uint64_t length)
{
    uint64_t size = pool_size(pool);
    return at.v <= size && length <= size - at.v;
}

/* A word's value with no check and no key, good only to steer a prefetch. 0 outside the pool. */
static inline uint64_t word_guess(const struct pool *pool, pool_off at)
{
    if (!pool_holds(pool, at, sizeof(uint64_t)))
        return 0;
    return load_racy((const uint64_t *)(pool->meta + at.v)) & WORD_VALUE_MAX;
}

/* ---- Clients: other processes that map a pool while its owner has it open ---- */

/*
 * Maps the `data` view, which no child inherits, and takes a lock that lasts as long as any part of
 * that mapping. `client` names the lock. Ends with pool_close.
 */
int pool_attach(const char *path, struct pool **out, uint64_t *client, struct error *error);
/* Gives up `fd`, which the program might close or reuse. The mapping and the lock stay. */
void pool_attach_close_fd(struct pool *pool);
/* Follows the owner's growth. One thread at a time. */
int pool_attach_extend(struct pool *pool, uint64_t size) MUST_CHECK;
/* Whether that client may still store to the pool. In doubt it may. */
bool pool_client_lives(const struct pool *pool, uint64_t client);
bool pool_has_clients(const struct pool *pool);

/* ---- Making bytes durable. All of these act on the `data` view. ---- */

/* Copies bytes in, or zeros if `from` is NULL. They are durable after the next barrier. */
int pool_write(struct pool *pool, pool_off at, const void *from, uint64_t length);

/* Declares stores made through `data`, by any thread. They are durable after the next barrier. */
void pool_flush(struct pool *pool, pool_off at, uint64_t length);

/* On `dax` and `memory`, a fence for this thread's writes and flushes. On `file`, nothing. */
void pool_fence(struct pool *pool, enum pool_point point);

/* A fence, or on `file` a sync of the whole pool, which costs milliseconds. */
int pool_barrier(struct pool *pool, enum pool_point point) MUST_CHECK;

/* Must precede stores through `data` in a pool opened for inspection. */
int pool_prepare_store(struct pool *pool, pool_off at, uint64_t length) MUST_CHECK;

/* On `file`, drops the private copies of whole pages that the shared mapping has caught up with. */
void pool_forget_private(struct pool *pool, pool_off at, uint64_t length);

#define POOL_WIPE_PASSES 3U

struct pool_pass {
    struct pool *pool;
    uint64_t seed;
};

/* Calls pool_scramble for every range that is to be wiped. */
typedef int pool_pass_fn(const struct pool_pass *pass, void *context);

/* Runs `cover` once for each pass, with other random bytes each time, and a barrier after each. */
int pool_wipe(struct pool *pool, pool_pass_fn *cover, void *context) MUST_CHECK;
int pool_scramble(const struct pool_pass *pass, pool_off at, uint64_t length) MUST_CHECK;

struct pool_counters {
    uint64_t fences;
    uint64_t syncs;
};
struct pool_counters pool_counters(const struct pool *pool);

/* ---- Residency: which pages of a `file` pool are in memory. Not for inspection. ---- */

struct pool_pager {
    struct pool *pool;
    int exact_fd;
    int direct_fd; /* negative if the host has no direct I/O */
};

/* From here on a fault in either view reads one page and no more. */
int pool_pager_open(struct pool *pool, struct pool_pager *pager) MUST_CHECK;
void pool_pager_close(struct pool_pager *pager);

/* Sets a byte to 1 or 0 for each of `count` pages. */
void pool_resident(const struct pool *pool, pool_off at, unsigned count, uint8_t *pages);
/* A quick look at a long range. False only if none of it is. */
bool pool_may_be_resident(const struct pool *pool, pool_off at, uint64_t length);

enum pool_reading {
    POOL_READ_AHEAD, /* through the host's cache, which may read more */
    POOL_READ_EXACT, /* through it, and no more */
    POOL_READ_PAST,  /* past it, if that can be done; may fill `out` to the end of a page */
};
/* Copies from the `data` view without mapping it. Gives the way that it took, or -EIO. */
int pool_read(struct pool_pager *pager, enum pool_reading how, pool_off at, void *out,
              uint64_t length) MUST_CHECK;
/* These two start to read or write a range, and do not wait. */
void pool_fetch(const struct pool *pool, pool_off at, uint64_t length);
void pool_write_behind(struct pool_pager *pager, pool_off at, uint64_t length);
/* Writes pages back and drops them; those in the views only if `mapped`. Some may stay. */
void pool_evict(struct pool_pager *pager, pool_off at, uint64_t length, bool mapped);

/* ---- Faults ---- */

void pool_log(const struct pool *pool, int priority, const char *format, ...) PRINTF_LIKE(3, 4);

/* Turns the pool read-only for good, logs why, and returns -EIO. */
int pool_fail(struct pool *pool, const char *format, ...) PRINTF_LIKE(2, 3);

/* Nonzero once the pool has turned read-only. */
static inline int pool_failure(const struct pool *pool)
{
    return __atomic_load_n(&pool->failure, __ATOMIC_RELAXED);
}

/*
 * For a SIGBUS handler. If the address is in the pool, puts a stand-in over the lost page so that
 * the access can finish, fails the pool and returns true. Async-signal-safe.
 */
bool pool_absorb_fault(struct pool *pool, const void *address);

/* Logs the lost pages and takes their stand-ins away, so that the next access faults again. */
void pool_clear_faults(struct pool *pool);

/* The low half counts the stand-ins in place, and the high half their comings and goings. */
#define POOL_FAULT_EVENT ((uint64_t)1 << 32)

static inline uint64_t pool_faults(const struct pool *pool)
{
    return __atomic_load_n(&pool->faults, __ATOMIC_ACQUIRE);
}

/* Whether an access since pool_faults gave `before` may have met a stand-in. */
static inline bool pool_faulted_since(const struct pool *pool, uint64_t before)
{
    return before % POOL_FAULT_EVENT != 0 || pool_faults(pool) != before;
}

#endif
