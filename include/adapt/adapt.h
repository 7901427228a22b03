/*
 * libadapt: a transactional graph store in an adaptfs pool. This header is its manual.
 *
 * A *node* is a run of bytes with a type tag. An *s-node* owns nodes, and holds the owner and mode
 * for all of them. An *edge* leads from a node or s-node to any s-node, or to a node of the same
 * s-node. *Roots* give s-nodes names. Files are s-nodes too, and can carry *tags*.
 *
 * Every call that can fail returns 0 or more, or an `enum adapt_error`. A pool handle may be shared
 * by threads. A transaction belongs to the thread that began it, and a thread has one at a time in
 * each pool. No handle survives fork().
 */
#ifndef ADAPT_ADAPT_H
#define ADAPT_ADAPT_H

#include <errno.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* ---- Errors. Each is a negative errno; adapt_open can also give those of open(2). ---- */

enum adapt_error {
    /* These change nothing, and the transaction can go on. */
    ADAPT_NOT_FOUND = -ENOENT,
    ADAPT_EXISTS = -EEXIST,
    ADAPT_STALE = -ESTALE,         /* the handle names no node, or one that has been deleted */
    ADAPT_WRONG_TAG = -EPROTOTYPE, /* the node has another type tag */
    ADAPT_HAS_EDGES = -EBUSY,
    ADAPT_HAS_NODES = -ENOTEMPTY,
    ADAPT_FOREIGN = -EXDEV, /* an edge may not lead to a node inside another s-node */
    ADAPT_DENIED = -EACCES,
    ADAPT_READ_ONLY = -EROFS,
    ADAPT_KEY_TOO_LONG = -ENAMETOOLONG,
    ADAPT_TOO_BIG = -EFBIG,
    ADAPT_TOO_MANY = -EMLINK,
    ADAPT_RANGE = -ERANGE, /* past the end of a node, or more than the buffer holds */
    ADAPT_INVALID = -EINVAL,
    ADAPT_IN_USE = -ETXTBSY,      /* another process has the pool open */
    ADAPT_THREAD_BUSY = -EDEADLK, /* the thread already has a transaction in this pool */

    /* These fail the transaction. If it is nested, aborting it lets the outer one go on. */
    ADAPT_FULL = -ENOSPC,
    ADAPT_NO_MEMORY = -ENOMEM,
    ADAPT_DAMAGED = -EIO,

    /* These fail the outermost transaction too. */
    ADAPT_CONFLICT = -EAGAIN,        /* another transaction got in the way: run this one again */
    ADAPT_EXPIRED = -ETIMEDOUT,      /* on a mount: it was idle for 1 s, or open for 30 s */
    ADAPT_DISCONNECTED = -ECONNRESET /* on a mount: the daemon has gone */
};

/* A sentence, and a name such as "ADAPT_STALE". Both are static. */
const char *adapt_strerror(int error);
const char *adapt_error_name(int error);
const char *adapt_version(void);

/* ---- Pools ---- */

typedef struct adapt_pool adapt_pool;

enum adapt_open_flag {
    ADAPT_OPEN_CREATE = 1,    /* make a pool of `size` bytes if the file does not exist */
    ADAPT_OPEN_EXCLUSIVE = 2, /* with ADAPT_OPEN_CREATE: ADAPT_EXISTS if it does */
    ADAPT_OPEN_READ_ONLY = 4, /* change no byte of it; other readers may have it open too */
    ADAPT_OPEN_DURABLE = 8,   /* every transaction is ADAPT_DURABLE */
    ADAPT_OPEN_PREFAULT = 16, /* fault all of it in now, so that no later call waits for that */
    ADAPT_OPEN_AS_USER = 32   /* check permissions for `uid` and `gid`; not for mounts */
};

/* All zeros gives the defaults. */
typedef struct adapt_options {
    uint64_t size;
    uint32_t flags; /* enum adapt_open_flag */
    uint32_t uid;
    uint32_t gid;
    uint32_t reserved[11]; /* must be zeros */
} adapt_options;

/* Why a pool could not be opened: the thing, the cause and the remedy. */
typedef struct adapt_message {
    char text[1024];
} adapt_message;

/*
 * `path` is a pool, which this process then owns, or any directory of a mounted one, whose daemon
 * then serves every call. A pool that is mounted is reached through its mount. `options` and
 * `message` may be NULL.
 */
int adapt_open(const char *path, const adapt_options *options, adapt_pool **pool,
               adapt_message *message);
/* adapt_open with ADAPT_OPEN_CREATE and ADAPT_OPEN_EXCLUSIVE. */
int adapt_create(const char *path, uint64_t size, adapt_pool **pool, adapt_message *message);
/* Makes every commit durable, and frees the handle whatever it returns. End transactions first. */
int adapt_close(adapt_pool *pool);

/* The calls that take a pool are made outside transactions. */

/* Makes every commit that has returned durable. Only a `file` pool needs it. */
int adapt_sync(adapt_pool *pool);

enum adapt_medium {
    ADAPT_MEDIUM_DAX = 1,
    ADAPT_MEDIUM_MEMORY,
    ADAPT_MEDIUM_FILE
};

typedef struct adapt_pool_info {
    uint64_t size;
    uint64_t used; /* without the journal and the allocator's map */
    uint64_t available;
    uint32_t medium; /* enum adapt_medium */
    uint32_t mounted;
    uint64_t reserved[4];
} adapt_pool_info;

int adapt_pool_stat(adapt_pool *pool, adapt_pool_info *info);

/* ---- Transactions ----
 *
 * Transactions are serializable, and read their own writes. A call that succeeds has seen one state
 * of the pool together with all earlier calls of its transaction; otherwise it gives
 * ADAPT_CONFLICT. Writers lock what they use, and never deadlock. Readers lock nothing unless they
 * keep losing. A transaction's size is limited by memory and free space alone.
 *
 * On `dax` and `memory` a commit is durable when it returns. On `file` it survives the death of the
 * process at once, and a power cut after 5 seconds, after adapt_sync, or with ADAPT_DURABLE.
 */

typedef struct adapt_txn adapt_txn;

enum adapt_txn_flag {
    ADAPT_READ = 0,
    ADAPT_WRITE = 1,
    ADAPT_DURABLE = 2
};

/*
 * Runs `body` until it meets no conflict, and commits unless it returns a negative number. Returns
 * what it returned, or why the commit failed. The body passes errors up, and has no effect outside
 * the transaction that cannot be repeated. This is the form to prefer: it always gets through in
 * the end, and before it gives ADAPT_FULL it waits for space that is being released.
 */
typedef int adapt_body(adapt_txn *txn, void *context);
int adapt_run(adapt_pool *pool, unsigned flags, adapt_body *body, void *context);

int adapt_begin(adapt_pool *pool, unsigned flags, adapt_txn **txn);
/* Begins a transaction inside `outer`, which cannot be used until this one has ended. */
int adapt_nest(adapt_txn *outer, adapt_txn **txn);
/* Both end the transaction, whatever they return, and abort any that is still open inside it. */
int adapt_commit(adapt_txn *txn);
void adapt_abort(adapt_txn *txn);

/*
 * adapt_run as a loop, for an outermost transaction. Returns 1 to run again, and 0 once the
 * transaction has ended with the outcome in `result`:
 *
 *     do
 *         result = transfer(txn, from, to);
 *     while (adapt_again(txn, &result));
 */
int adapt_again(adapt_txn *txn, int *result);

/* ADAPT_CONFLICT if anything that the transaction has read, or viewed, has changed since. */
int adapt_validate(adapt_txn *txn);
/* Fails the transaction with a negative `error`, so that it cannot commit. Returns why it failed.
 */
int adapt_fail(adapt_txn *txn, int error);
/* A number that stays the same until the transaction changes something, is undone or ends. */
uint64_t adapt_epoch(adapt_txn *txn);

/* ---- Handles ---- */

/*
 * A node or an s-node. A handle is a plain value that stays valid across transactions, resizes and
 * reopening, so it can be stored in a node. `id` holds the s-node above the node's offset, and is
 * reused after deletion; `stamp` tells the new holder from the old. A stamp of 0 matches any, for
 * structures that keep just the 8 bytes of `id`. A handle whose `id` is 0 means none.
 */
typedef struct adapt_node {
    uint64_t id;
    uint64_t stamp;
} adapt_node;

typedef struct adapt_bytes {
    const void *data;
    size_t size;
} adapt_bytes;

static inline adapt_bytes adapt_bytes_of(const void *data, size_t size)
{
    adapt_bytes bytes = {data, size};
    return bytes;
}

/* The bytes of a C string, without its NUL. */
adapt_bytes adapt_text(const char *text);

/* ---- S-nodes ----
 *
 * Of the mode's bits for the owner, the group and others, `r` allows reading nodes and following
 * edges, `w` changing them, and `x` making edges that lead to the s-node, which then keep it from
 * being deleted. Its owner can always make those. Root may do everything.
 */

typedef struct adapt_snode_info {
    uint32_t uid, gid, mode;
    uint32_t is_file;
    uint64_t nodes; /* 0 for a file, as are the next two */
    uint64_t edges_out;
    uint64_t edges_in;
} adapt_snode_info;

/* The caller owns it. On a mount, this needs the right to make files in the top directory. */
int adapt_snode_create(adapt_txn *txn, uint32_t mode, adapt_node *snode);
/* Describes an s-node, or the s-node of a node. Needs no permission. */
int adapt_snode_stat(adapt_txn *txn, adapt_node snode, adapt_snode_info *info);
/* For the owner. As with chown(2), only root gives an s-node away, and (uint32_t)-1 keeps an ID. */
int adapt_snode_chmod(adapt_txn *txn, adapt_node snode, uint32_t mode);
int adapt_snode_chown(adapt_txn *txn, adapt_node snode, uint32_t uid, uint32_t gid);
/* For the owner. ADAPT_HAS_NODES or ADAPT_HAS_EDGES unless it is bare. */
int adapt_snode_delete(adapt_txn *txn, adapt_node snode);
/*
 * For the owner. Deletes it with its tags and all that it holds, however much, even in a full pool.
 * ADAPT_HAS_EDGES if a root or an edge still leads to it.
 */
int adapt_snode_discard(adapt_txn *txn, adapt_node snode);
/* Steps through all s-nodes that are not files, from none until ADAPT_NOT_FOUND. */
int adapt_snode_next(adapt_txn *txn, adapt_node *snode);

/* ---- Roots: names of 1 to ADAPT_NAME_MAX bytes, set and removed by the s-node's owner ---- */

#define ADAPT_NAME_MAX 255

int adapt_root_get(adapt_txn *txn, const char *name, adapt_node *snode);
/* ADAPT_EXISTS if the name is taken. */
int adapt_root_create(adapt_txn *txn, const char *name, adapt_node snode);
/* The s-node stays. */
int adapt_root_delete(adapt_txn *txn, const char *name);

/* ---- Nodes ----
 *
 * A node lives while an edge leads to it. One that has none when the outermost transaction commits
 * is collected then, with its own edges and whatever only they led to. A handle stored in a node's
 * bytes does not keep its target alive.
 *
 * A call that takes a `tag` gives ADAPT_WRONG_TAG unless it is the node's, or ADAPT_ANY_TAG.
 */

#define ADAPT_ANY_TAG 0U
#define ADAPT_NODE_SIZE_MAX ((size_t)1 << 31)
/* Nodes of this size take exactly one page. */
#define ADAPT_NODE_SIZE_PAGE 4064

typedef struct adapt_node_info {
    uint64_t size;
    uint64_t edges_out;
    uint64_t edges_in;
    uint32_t tag;
    uint32_t reserved;
    adapt_node node; /* with its stamp */
    adapt_node snode;
} adapt_node_info;

/* `data` may be NULL for zeros. A tag of 0 means none. */
int adapt_node_create(adapt_txn *txn, adapt_node snode, uint32_t tag, const void *data, size_t size,
                      adapt_node *node);
int adapt_node_stat(adapt_txn *txn, adapt_node node, adapt_node_info *info);
int adapt_node_read(adapt_txn *txn, adapt_node node, uint32_t tag, size_t offset, void *out,
                    size_t size);
int adapt_node_write(adapt_txn *txn, adapt_node node, uint32_t tag, size_t offset, const void *data,
                     size_t size);
/* Keeps the handle, the edges and the bytes that still fit. New bytes are zeros. */
int adapt_node_resize(adapt_txn *txn, adapt_node node, uint32_t tag, size_t size);
int adapt_node_retag(adapt_txn *txn, adapt_node node, uint32_t tag, uint32_t new_tag);
/* ADAPT_HAS_EDGES if any edge leaves it or leads to it. */
int adapt_node_delete(adapt_txn *txn, adapt_node node);

/*
 * Gives all of a node's bytes, aligned to 16, and without copying where it can. They must not be
 * written to. The pointer is valid until the transaction next changes something, is undone or ends.
 * Under a reading transaction, another thread's adapt_node_write may change the bytes meanwhile;
 * adapt_validate, and every later call, then gives ADAPT_CONFLICT.
 */
int adapt_node_view(adapt_txn *txn, adapt_node node, uint32_t tag, adapt_bytes *bytes);
/* The same, but a copy goes to `spare` and takes no memory. ADAPT_RANGE if the node is larger. */
int adapt_node_borrow(adapt_txn *txn, adapt_node node, uint32_t tag, void *spare, size_t capacity,
                      adapt_bytes *bytes);
/*
 * A hint that the node's first bytes, up to ADAPT_NODE_SIZE_PAGE, are about to be read. It checks
 * nothing and has no other effect, and none on a mounted pool.
 */
void adapt_node_prefetch(adapt_txn *txn, adapt_node node, size_t size);

/*
 * Collects what commits cannot: nodes that lead to each other, but that nothing leads to from their
 * s-node. Covers the s-nodes that the caller may write. `found` may be NULL.
 */
int adapt_collect(adapt_pool *pool, uint64_t *found);

/* ---- Edges ---- */

/* Edge types have names of 1 to ADAPT_NAME_MAX bytes, are shared by all users and last for ever. */
typedef struct adapt_type {
    uint32_t id;
} adapt_type;

int adapt_type_find(adapt_txn *txn, const char *name, adapt_type *type);
/* Finds it, or makes it. */
int adapt_type_define(adapt_txn *txn, const char *name, adapt_type *type);
int adapt_type_name(adapt_txn *txn, adapt_type type, char name[ADAPT_NAME_MAX + 1]);

#define ADAPT_KEY_MAX 4096

enum adapt_form {
    ADAPT_PLAIN,
    ADAPT_ENUMERATED,
    ADAPT_KEYED,
    ADAPT_TAG_OUT, /* only in listings: a tag that this end put on the target */
    ADAPT_TAG_IN   /* only in listings: a tag that the target put on this end */
};

/* What tells the edges of one source apart. */
typedef struct adapt_label {
    adapt_type type;
    uint32_t form; /* enum adapt_form */
    uint64_t number;
    adapt_bytes key;
} adapt_label;

static inline adapt_label adapt_plain(adapt_type type)
{
    adapt_label label = {type, ADAPT_PLAIN, 0, {NULL, 0}};
    return label;
}

static inline adapt_label adapt_numbered(adapt_type type, uint64_t number)
{
    adapt_label label = {type, ADAPT_ENUMERATED, number, {NULL, 0}};
    return label;
}

static inline adapt_label adapt_keyed(adapt_type type, adapt_bytes key)
{
    adapt_label label = {type, ADAPT_KEYED, 0, key};
    return label;
}

/* ADAPT_EXISTS if the source has an edge with this label. */
int adapt_edge_create(adapt_txn *txn, adapt_node source, adapt_label label, adapt_node target);
/* Creates the edge, or replaces its target. */
int adapt_edge_set(adapt_txn *txn, adapt_node source, adapt_label label, adapt_node target);
int adapt_edge_delete(adapt_txn *txn, adapt_node source, adapt_label label);
int adapt_edge_follow(adapt_txn *txn, adapt_node source, adapt_label label, adapt_node *target);
/*
 * A hint that these edges are about to be used or made: a dozen or two are fetched into the
 * processor's cache in the time of one. It has no other effect, and none on a mounted pool.
 */
void adapt_edge_prefetch(adapt_txn *txn, adapt_node source, const adapt_label *labels,
                         size_t count);

/*
 * Listings go by type, then form, then number; keyed edges are in the order of a hash. A listing
 * may go on after changes and in later transactions: an edge that is there throughout comes exactly
 * once. Its place does not go back when a transaction is undone.
 */
typedef struct adapt_edges adapt_edges;

typedef struct adapt_edge {
    adapt_label label; /* the key is valid until the next call on the listing */
    adapt_node target;
} adapt_edge;

/* Lists the source's edges and tags of one type, or of all if its `id` is 0. */
int adapt_edges_open(adapt_node source, adapt_type type, adapt_edges **edges);
/* Lists the roots, as keyed edges. */
int adapt_roots_open(adapt_edges **edges);
/* Goes on after an edge that a listing gave, or from the start for NULL. The key is not needed. */
void adapt_edges_seek(adapt_edges *edges, const adapt_label *after);
/* Returns 1 and an edge, or 0 at the end. */
int adapt_edges_next(adapt_txn *txn, adapt_edges *edges, adapt_edge *edge);
void adapt_edges_close(adapt_edges *edges);

/* ---- Files and tags ----
 *
 * A tag is a typed edge that can be listed from both ends. It leads from a file or another s-node
 * to a file, to any other s-node, or to a node that was created in its source. Tags follow a file
 * through renames and hard links, and go when it goes, as do its nodes. Files take no other edges,
 * and the file system's own nodes and edges cannot be reached.
 */

/*
 * On a mount, `path` is a path of this process; otherwise it starts at the top of the pool, and
 * symbolic links in it are not followed. ADAPT_FOREIGN if the file is not in this pool.
 */
int adapt_file_find(adapt_pool *pool, const char *path, adapt_node *file);

/*
 * Calls `found` with one path, of the kind that adapt_file_find takes, for each of `files` that is
 * in a directory that the caller can list. It searches the tree once, so pass many files at a time.
 */
typedef void adapt_path_found(void *context, size_t index, const char *path);
int adapt_file_paths(adapt_pool *pool, const adapt_node *files, size_t count,
                     adapt_path_found *found, void *context);

/* The flags of chattr(1). */
enum adapt_file_flag {
    ADAPT_FLAG_SECURE = 0x01,
    ADAPT_FLAG_IMMUTABLE = 0x10,
    ADAPT_FLAG_APPEND = 0x20,
    ADAPT_FLAG_NODUMP = 0x40,
    ADAPT_FLAG_NOATIME = 0x80
};

enum adapt_use {
    ADAPT_USE_FREE,
    ADAPT_USE_SYSTEM,   /* superblocks, the journal and the allocator's map */
    ADAPT_USE_CONTENTS, /* of a file */
    ADAPT_USE_NODE,     /* an extended attribute, a link's target, or an application's node */
    ADAPT_USE_METADATA,
    ADAPT_USE_WIPING /* given up by a file with ADAPT_FLAG_SECURE, and not yet overwritten */
};

typedef struct adapt_owner_info {
    adapt_node owner; /* a file or another s-node, for adapt_file_paths; all zeros if none */
    uint64_t inode;   /* of a file, and otherwise 0; likewise the flags */
    uint32_t flags;   /* enum adapt_file_flag */
    uint32_t use;     /* enum adapt_use */
    uint64_t reserved[4];
} adapt_owner_info;

/* What a byte of the pool belongs to. For root, and the user who mounted or opened the pool. */
int adapt_offset_owner(adapt_pool *pool, uint64_t offset, adapt_owner_info *info);

/* Adding needs `w` on the source and `r` on the target. Removing needs `w` on either. */
int adapt_tag_add(adapt_txn *txn, adapt_node source, adapt_type type, adapt_node target);
int adapt_tag_remove(adapt_txn *txn, adapt_node source, adapt_type type, adapt_node target);

#ifdef __cplusplus
}
#endif

#endif
