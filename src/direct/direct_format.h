/* Leases and their logs in the pool. docs/format/direct.md describes them. */
#ifndef ADAPT_DIRECT_FORMAT_H
#define ADAPT_DIRECT_FORMAT_H

#include "graph_format.h"

/* ---- A lease: a system s-node on a to-do list for TODO_LEASE, which only the owner writes ---- */

enum lease_kind {
    LEASE_WRITE = 1,
    LEASE_PIN = 2,
    LEASE_READ = 3, /* never in the pool */
};

enum lease_phase {
    LEASE_OPEN = 1,   /* the file is marked as leased or pinned */
    LEASE_CLOSED = 2, /* the file is free, and the lease only holds space aside */
};

/* In the s-node's attribute part. */
struct lease_state {
    uint32_t seal;
    uint8_t kind;
    uint8_t phase;
    uint16_t reserved;
    uint32_t file;
    uint32_t folded;       /* the number of the next record to fold */
    uint64_t folded_pages; /* of that record, folded already */
    uint64_t client;       /* names the lock that the client holds on the pool's file */
    uint64_t salt;         /* of the records' checksums */
    uint64_t log_at;
    uint64_t boot; /* if it was granted on `file`, a hash of that boot's ID; otherwise 0 */
    uint64_t unused[3];
};
static_assert(sizeof(struct lease_state) == SNODE_FS_SIZE, "the state fills its part");

/* ---- The log: the lease's first pages, which the client writes ---- */

#define LOG_RECORDS 1024U
#define LOG_PATCH_MAX (64 * KIB)
/* The most bytes in one direct write. */
#define LOG_WRITE_MAX (16 * MIB)

enum log_kind {
    LOG_SWAP = 1,  /* pages change places with slots of the lease; there may be none */
    LOG_FILL = 2,  /* unwritten pages have been written where they are */
    LOG_PATCH = 3, /* bytes go from the log's buffer over written pages */
};

struct log_record {
    uint64_t checksum; /* of the rest, with the lease's salt */
    uint32_t number;   /* of a patch: the number of the record that would follow it */
    uint32_t kind;
    uint64_t first;          /* a page of the file; of a patch, a byte */
    uint64_t count;          /* pages; of a patch, bytes */
    uint64_t slot;           /* LOG_SWAP: the first page of the lease */
    uint64_t size;           /* of the file afterwards */
    uint64_t time;           /* nanoseconds since 1970 */
    uint64_t bytes_checksum; /* LOG_PATCH */
};
static_assert(sizeof(struct log_record) == POOL_LINE, "a record is one line");

/* The gate: flags, under a count of patches and then the number of the next record. */
#define GATE_REVOKED ((uint64_t)1)
#define GATE_BUSY ((uint64_t)2)     /* a write has begun */
#define GATE_PATCHING ((uint64_t)4) /* it is a patch, and is committed */
#define GATE_PATCH_ONE ((uint64_t)1 << 8)
#define GATE_PATCH_MASK ((uint64_t)0xffffff00)
#define GATE_RECORD_SHIFT 32

struct page_range {
    uint64_t first;
    uint64_t count;
};

/* Shared by the client and the owner. Never flushed, as it matters only while the client lives. */
struct log_control {
    uint64_t gate;
    uint64_t time; /* of the last write */
    /* The file's own pages that the write under way may store to. */
    struct page_range written;
    struct page_range unwritten;
    uint64_t reserved;
    uint64_t folded; /* from the owner: the records before this number may be overwritten */
};
static_assert(sizeof(struct log_control) == POOL_LINE, "the control block is one line");

struct lease_log {
    struct log_control control;
    struct log_record patch; /* only the last patch counts: earlier ones are durable in place */
    uint8_t reserved[POOL_PAGE - 2 * POOL_LINE];
    struct log_record records[LOG_RECORDS];
    uint8_t patch_bytes[LOG_PATCH_MAX];
};
static_assert(sizeof(struct lease_log) == 33 * POOL_PAGE, "a log is whole pages");

/* The pages of a lease, called slots. */
#define SLOT_RESCUE (sizeof(struct lease_log) / POOL_PAGE) /* for pages under a stopped client */
#define RESCUE_PAGES (LOG_PATCH_MAX / POOL_PAGE + 1)
#define SLOT_HELD ((uint64_t)4096)   /* unwritten pages taken from under a stopped client */
#define SLOT_SPARE ((uint64_t)16384) /* from here up, space for the client's writes */

#endif
