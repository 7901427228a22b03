/*
 * Direct access: leases that let another process read and write a file's pages by itself, the logs
 * to which it commits, and both ends of that protocol. It knows nothing of FUSE or of sockets.
 *
 * A read lease hands over a file's extents, and is one word of shared memory. A write lease adds
 * spare space and a log in the pool, which the pool's owner folds into the file's page table. A pin
 * keeps the extents where they are, for in-file execution.
 *
 * Invariants
 *  L1. While a file has a write lease it has no other lease, the kernel caches neither its pages
 *      nor its attributes, and only that client changes its bytes.
 *  L2. Whoever else uses the file first ends the leases that are in the way. That takes one atomic
 *      store, which makes the client's next commit fail, and never needs the client's help.
 *  L3. A write returns only once its record is durable, and a valid record has durable data.
 *  L4. Space that a client may still store to stays out of every file and out of the allocator
 *      until the client lets go or dies, also across owners of the pool.
 *  L5. All that a client wrote or sent is input: it is copied, checked, and then used.
 *  L6. A write lease grows its file only with a further right, which is a word on the board. Once
 *      direct_end_growth has returned, the log holds all growth until that right is granted again.
 *
 * Locking: the owner's leases are spread over stripes by inode, each with a mutex that comes before
 * every key. A client's file has a readers-writer lock, and calls its port with that held.
 */
#ifndef ADAPT_DIRECT_H
#define ADAPT_DIRECT_H

#include <pthread.h>

#include "direct_format.h"
#include "fs.h"

/* ---- What passes between a client and the owner ---- */

/* Changes with any structure in this section. */
#define DIRECT_PROTOCOL 2U
#define DIRECT_EXTENTS_MAX 1024U
#define DIRECT_BOARD_WORDS 4096U

enum direct_operation {
    DIRECT_LEASE_READ = 1,
    DIRECT_ASK_WRITE,  /* from now on, any use of the file by the kernel spoils the request */
    DIRECT_TAKE_WRITE, /* once the kernel's calls that began before the asking have ended */
    DIRECT_PIN,
    DIRECT_MAP,     /* the extents from `first` on */
    DIRECT_SUPPLY,  /* at least `count` spare slots from `first` on; those before it are used up */
    DIRECT_FOLD,    /* makes room in the log */
    DIRECT_SYNC,    /* fsync */
    DIRECT_FILL,    /* gives a pinned file written pages in all of its holes */
    DIRECT_PUBLISH, /* `count` bytes of a pinned file from `first` on have been stored to */
    DIRECT_RELEASE,
    DIRECT_GROW, /* the right to, for thread `count`, which has the file open as `first` */
    DIRECT_OPERATIONS
};

struct direct_request {
    uint32_t operation;
    uint32_t inode;
    uint64_t lease;
    uint64_t first;
    uint64_t count;
};

struct direct_extent {
    uint32_t page;
    uint32_t pool_page;
    uint32_t pages;
    uint32_t state; /* enum data_state */
};

struct direct_reply {
    uint64_t lease;
    uint64_t pool_size;
    uint64_t file_size;
    uint64_t file_pages;
    uint64_t place; /* an index on the board, or a new write lease's log */
    uint64_t salt;
    uint64_t end; /* the extents describe all pages before this one */
    uint64_t extent_count;
    struct direct_extent extents[DIRECT_EXTENTS_MAX];
};

static inline size_t direct_reply_size(const struct direct_reply *reply)
{
    return offsetof(struct direct_reply, extents) + reply->extent_count * sizeof(reply->extents[0]);
}

/* The operations of the daemon's control service. */
enum direct_service_operation {
    DIRECT_SERVICE_HELLO = 1, /* direct_hello and the pool's descriptor; gives direct_welcome */
    DIRECT_SERVICE_CALL,      /* direct_request, and DIRECT_GROW's file; gives direct_reply */
    DIRECT_SERVICE_READ,      /* direct_request for `count` bytes from `first`; gives them */
    /* direct_request, and then the bytes that thread `count` is about to append, if any. */
    DIRECT_SERVICE_INTEND,
};

/* How an intended append fails if the kernel split it, and the daemon has stored all of it. */
#define DIRECT_STORED_WHOLE (-EALREADY)

#define DIRECT_SERVICE_READ_MAX MIB
/* Up to here an append fits one request wherever it starts, so only its first page can split it. */
#define DIRECT_INTENT_MAX (MIB - POOL_PAGE)

struct direct_hello {
    uint64_t protocol;
    uint64_t client;
};

/* With the descriptors of the board, the traffic and, except on `file`, the journal's keys. */
struct direct_welcome {
    uint64_t mount_namespace; /* the daemon's, as inode numbers */
    uint64_t user_namespace;
};

/* Memory that the owner shares with all clients, who only read it. */
struct direct_board {
    uint32_t life; /* a robust futex, which the kernel marks when the owner dies */
    uint32_t reserved;
    uint64_t mount_changes; /* counts changes to the owner's mount table */
    /* A read lease, or the right to grow a file, lasts while its word holds the lease's ID. */
    uint64_t words[DIRECT_BOARD_WORDS];
};

#define BOARD_OWNER_DIED 0x40000000U

static inline bool direct_owner_lives(const struct direct_board *board)
{
    return !(__atomic_load_n(&board->life, __ATOMIC_ACQUIRE) & BOARD_OWNER_DIED);
}

enum traffic_way {
    TRAFFIC_READ,
    TRAFFIC_WRITTEN,
    TRAFFIC_WAYS
};

#define TRAFFIC_LINES 64U

/* Memory in which all clients count their bytes, a line for each processor. It decides nothing. */
struct direct_traffic {
    struct {
        _Alignas(POOL_LINE) uint64_t bytes[TRAFFIC_WAYS];
    } lines[TRAFFIC_LINES];
};

/* Gives the descriptor for clients to map. */
int direct_traffic_create(struct direct_traffic **out) MUST_CHECK;
/* NULL, with errno, on failure. The calls below accept NULL. */
struct direct_traffic *direct_traffic_map(int fd);
void direct_traffic_unmap(struct direct_traffic *traffic);
/* Counts the result of a read or write unless it is an error, and returns it. */
ssize_t direct_traffic_count(struct direct_traffic *traffic, enum traffic_way way, ssize_t result);
uint64_t direct_traffic_sum(const struct direct_traffic *traffic, enum traffic_way way);

/* ---- The owner of the pool ---- */

struct direct;
struct direct_session;

/* The kernel's caches, if there is a mount. Each call may be NULL. */
struct direct_host {
    void *context;
    /* With the attributes. May wait for the kernel's requests; a length of 0 reaches the end. */
    int (*drop_pages)(void *context, snode_id inode, uint64_t offset, uint64_t length);
    /* Also voids the replies on their way that show the attributes. Never waits. */
    void (*drop_attributes)(void *context, snode_id inode);
    /* Raises the kernel's size of the file to the true one, soon. Never waits. */
    void (*announce_size)(void *context, snode_id inode);
    /* For tests, in place of the locks on the pool's file. */
    bool (*client_lives)(void *context, uint64_t client);
};

/*
 * Folds the logs that the last owner left, and takes over the space that living clients may still
 * store to. Comes straight after fs_open. `host` may be NULL.
 */
int direct_open(struct fs *fs, const struct direct_host *host, struct direct **out,
                struct error *error) MUST_CHECK;
/* All sessions have ended. Changes nothing in the pool, so it also goes before fs_drop. */
void direct_close(struct direct *direct);
/* Both of those, for an owner that grants no lease. */
int direct_recover(struct fs *fs, struct error *error) MUST_CHECK;

/* Folds every log and frees what dead clients held: one round of the background thread. */
void direct_tend(struct direct *direct);

enum direct_use {
    DIRECT_USE_ATTRIBUTES,
    DIRECT_USE_READ,
    DIRECT_USE_WRITE,
    DIRECT_USE_MARK, /* a write that marks the file for secure deletion, and its leases with it */
};

/* Surround every other use of a file. After an error from direct_enter there is no direct_leave. */
int direct_enter(struct direct *direct, snode_id inode, enum direct_use use) MUST_CHECK;
void direct_leave(struct direct *direct, snode_id inode, enum direct_use use);
/* Ends the right to grow the file, and with it the lease only if a write is under way. */
int direct_end_growth(struct direct *direct, snode_id inode) MUST_CHECK;
/* Whether the file's size and times may change without the owner. */
bool direct_is_leased(struct direct *direct, snode_id inode);
/* Whether a lease that has ended may have grown the file past the size that the kernel knows. */
bool direct_grew_lately(struct direct *direct, snode_id inode);

/* `client` names the lock that the client holds while it has the pool mapped. */
int direct_session_begin(struct direct *direct, uint64_t client,
                         struct direct_session **out) MUST_CHECK;
void direct_session_end(struct direct_session *session);
/* Valid once a session has begun. */
const struct direct_board *direct_board(const struct direct *direct);
int direct_board_fd(const struct direct *direct);

/* Gives -EAGAIN for a lease that has ended or is contested, and -EPERM for a file that has none. */
int direct_call(struct direct_session *session, const struct direct_request *request,
                struct direct_reply *reply) MUST_CHECK;

/* A read that sees no half of any write, for a client whose leases keep being ended. */
ssize_t direct_read_for(struct direct_session *session, snode_id inode, uint64_t offset, void *out,
                        size_t length) MUST_CHECK;

struct direct_counters {
    uint64_t sessions; /* now */
    uint64_t read_leases;
    uint64_t write_leases;
    uint64_t pins;
    uint64_t revocations;
    uint64_t records_folded;
    uint64_t rescues;  /* revocations that found a client stopped inside a write */
    uint64_t bad_logs; /* logs that held something invalid */
    uint64_t held;     /* now: ended leases whose space waits for a client */
};
void direct_counters(struct direct *direct, struct direct_counters *out);

/* Verifies every lease of an idle pool against its file's marks, and claims its space. */
int direct_check(struct fs *fs, struct audit *audit, struct report *report);

/* ---- A client ---- */

/* A client's way to the pool and its owner. */
struct direct_port {
    struct pool *pool;
    const struct direct_board *board;
    struct direct_traffic *traffic; /* may be NULL */
    void *context;
    /* Leaves the whole pool mapped, up to the size in the reply. */
    int (*call)(void *context, const struct direct_request *request, struct direct_reply *reply);
};

/* A client's copy of a page table. Its memory comes from mmap, as malloc may be the caller's. */
struct page_map {
    struct map_window *windows;
    uint64_t *details;
    size_t windows_size, details_size; /* in bytes */
    uint32_t detail_count;
};

/* One file in one client. Only the direct layer looks inside. */
struct direct_file {
    const struct direct_port *port;
    snode_id inode;
    pthread_rwlock_t lock;
    enum lease_kind kind; /* 0 with no lease */
    uint64_t lease;
    const uint64_t *word; /* on the board; NULL for a write lease that has not been let grow */
    struct lease_log *log;
    uint64_t salt;
    uint64_t gate; /* as this client last left it */
    uint64_t size;
    uint64_t pages;
    struct page_map map;
    /* The spare slots [spare_next, spare_end); the map counts them from spare_base. */
    struct page_map spare;
    uint64_t spare_base, spare_next, spare_end;
    struct direct_reply reply;
};

void direct_file_init(struct direct_file *file, const struct direct_port *port, snode_id inode);
void direct_file_destroy(struct direct_file *file);

/*
 * Gets a lease, unless a sufficient one still lasts. For a write lease, `drain` is called midway;
 * it returns once the kernel's writes to the file that had begun have ended. It may be NULL.
 */
int direct_file_lease(struct direct_file *file, enum lease_kind kind, int (*drain)(void *context),
                      void *context) MUST_CHECK;
void direct_file_release(struct direct_file *file);
/*
 * Gets a write lease the right to grow its file, which is open as `fd`. Gives -EUSERS if somebody
 * else may have it open.
 */
int direct_file_let_grow(struct direct_file *file, int fd) MUST_CHECK;

/*
 * These give -EAGAIN with no sufficient lease. After any error nothing was written, and the same
 * call through the mount gives the right result.
 */
ssize_t direct_file_read(struct direct_file *file, uint64_t offset, const struct iovec *pieces,
                         int count) MUST_CHECK;
/*
 * Atomic, up to LOG_WRITE_MAX. An `*offset` of DIRECT_APPEND is replaced by the old size. Gives
 * -EUSERS if all that it lacks is the right to grow the file.
 */
#define DIRECT_APPEND UINT64_MAX
ssize_t direct_file_write(struct direct_file *file, uint64_t *offset, const struct iovec *pieces,
                          int count) MUST_CHECK;
int direct_file_sync(struct direct_file *file) MUST_CHECK;

struct direct_status {
    enum lease_kind kind;
    uint64_t size;
    uint64_t pages;
    uint64_t time; /* of the last write under this lease, in nanoseconds; or 0 */
};
int direct_file_status(struct direct_file *file, struct direct_status *status) MUST_CHECK;

#endif
