/*
 * The file system: POSIX semantics over the graph, its names and its file data. An inode is an
 * s-node, and its number is that s-node's index.
 *
 * Invariants
 *  F1. Every call that changes metadata is one transaction. Work of unbounded size (freeing a huge
 *      file) is committed by that transaction, and then done in steps from the to-do list.
 *  F2. An inode's link count equals the entries that name it; a directory's is two plus its
 *      subdirectories. An inode with no links is on the to-do list.
 *  F3. An inode with no links lives until its last hold is forgotten, or else until the pool is
 * next opened. So a number is never reused while a caller holds it. F4. Removing and truncating
 * work on a full pool.
 *
 * Rights: the caller (for a mount, the kernel) checks modes, ACLs and the sticky bit before it
 * calls, and fs_access helps those who have no kernel to do it. This layer enforces what the kernel
 * leaves to a file system: the immutable and append-only flags, inheritance, and the clearing of
 * privileges.
 *
 * Locking: every call may be made from any thread, outside transactions and RCU sections. A number
 * that names no inode gives -ESTALE, damage gives -EIO, and a change to a read-only or failed pool
 * gives -EROFS. Names are C strings.
 */
#ifndef ADAPT_FS_H
#define ADAPT_FS_H

#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/uio.h>
#include <time.h>

#include "data.h"
#include "graph.h"
#include "names.h"

#define FS_ROOT SNODE(1)
#define FS_NAME_MAX 255
#define FS_SYMLINK_MAX 4095
#define FS_LINK_MAX 65000
#define FS_FILE_SIZE_MAX DATA_SIZE_MAX
#define FS_XATTR_NAME_MAX 255
#define FS_XATTR_VALUE_MAX 65536

/* ---- Opening and closing ---- */

enum fs_atime {
    FS_RELATIME,
    FS_NOATIME,
    FS_STRICTATIME,
};

/* All zeros gives the defaults. */
struct fs_options {
    struct store_options store;
    struct graph_options graph;
    struct names_options names;
    struct data_options data;
    enum fs_atime atime;
    bool no_directory_atime;
    bool read_only; /* implied by store.pool.inspect */
    /*
     * Every fs_attr that fs_lookup, fs_hold, fs_make, fs_tmpfile or fs_link gives is a hold, until
     * fs_forget. Without this nothing is held, and an inode goes with its last link.
     */
    bool count_holds;
    /* The time for new timestamps. NULL for the system's clock. */
    struct timespec (*clock)(void *context);
    void *clock_context;
};

/* The layers above read these fields and change none. */
struct fs {
    struct store store;
    struct graph *graph;
    struct names *names;
    struct data *data;
    struct fs_options options;
    struct fs_private *private;
};

/* Makes a pool with an empty root directory that this process's user owns, and closes it. */
int fs_create_pool(const char *path, const struct pool_recipe *recipe,
                   const struct fs_options *options, struct error *error) MUST_CHECK;

/*
 * `options` may be NULL in both calls. What the last owner left on the to-do list is finished in
 * the background, or by fs_settle if the journal is `manual`.
 */
int fs_open(const char *path, const struct fs_options *options, struct fs **out,
            struct error *error) MUST_CHECK;

/* Forgets every hold, finishes pending work, and frees `fs` whatever it returns. */
int fs_close(struct fs *fs);
/* Frees `fs` and leaves the pool as a killed process would. */
void fs_drop(struct fs *fs);

/* Finishes all deletions and truncations that no hold delays, and then all wipes. */
int fs_settle(struct fs *fs);
/* fs_settle, and counts the deleted files and the leases whose wiping a program still delays. */
int fs_finish_wipes(struct fs *fs, uint64_t *held) MUST_CHECK;
/* Makes every call that has returned durable: fsync, for any file. */
int fs_sync(struct fs *fs) MUST_CHECK;
int fs_statfs(struct fs *fs, struct statvfs *out);

/* ---- Attributes ---- */

/* What chattr sets. The values are those of FS_IOC_GETFLAGS, and are part of the format. */
enum fs_flag {
    FS_FLAG_SECURE = 0x01,
    FS_FLAG_IMMUTABLE = 0x10,
    FS_FLAG_APPEND = 0x20,
    FS_FLAG_NODUMP = 0x40,
    FS_FLAG_NOATIME = 0x80,
};

/* How long a file's bytes stay in memory. The values are part of the format. */
enum fs_class {
    FS_CLASS_AUTO = 0, /* small or large, by its size */
    FS_CLASS_METADATA = 1,
    FS_CLASS_SMALL = 2,
    FS_CLASS_LARGE = 3,
    FS_CLASSES
};

/* The extended attribute that holds a class's name. New files inherit it from their directory. */
#define FS_CLASS_XATTR "user.adaptfs.class"
const char *fs_class_name(enum fs_class class);
/* Gives the class with this name, or -EINVAL. */
int fs_class_parse(const void *value, size_t size);

struct fs_attr {
    snode_id inode;
    uint32_t generation;
    uint32_t mode; /* with the file type, as st_mode */
    uint32_t links;
    uint32_t uid;
    uint32_t gid;
    uint32_t flags; /* enum fs_flag */
    uint32_t rdev;  /* as st_rdev, which Linux keeps within 32 bits */
    uint64_t size;
    uint64_t blocks; /* of 512 bytes */
    struct timespec atime, mtime, ctime, btime;
    enum fs_class class;
    bool has_acl;        /* an access ACL, so the mode does not tell all */
    bool has_capability; /* security.capability, which a write must remove */
    bool leased;         /* a direct client may be ahead of `size` and the times */
};

void fs_attr_to_stat(const struct fs_attr *attr, struct stat *out);

struct fs_caller {
    uint32_t uid;
    uint32_t gid;
    uint32_t umask; /* applied here, unless the directory has a default ACL */
    /* Tests the supplementary groups. Seldom called, so it may be slow. NULL: there are none. */
    bool (*in_group)(void *context, uint32_t gid);
    void *context;
};

int fs_getattr(struct fs *fs, snode_id inode, struct fs_attr *out) MUST_CHECK;

enum fs_set {
    FS_SET_MODE = 1 << 0,
    FS_SET_UID = 1 << 1,
    FS_SET_GID = 1 << 2,
    FS_SET_SIZE = 1 << 3,
    FS_SET_ATIME = 1 << 4, /* a tv_nsec of UTIME_NOW means now, in all three */
    FS_SET_MTIME = 1 << 5,
    FS_SET_CTIME = 1 << 6,
    /*
     * Clear setuid, and setgid as Linux would, unless it is a directory. A change of owner or group
     * implies it, and so does a change with no bit set, which is how chown(-1, -1) arrives.
     */
    FS_SET_DROP_SETID = 1 << 7,
};

struct fs_change {
    unsigned set; /* enum fs_set */
    uint32_t mode;
    uint32_t uid;
    uint32_t gid;
    uint64_t size;
    struct timespec atime, mtime, ctime;
};

/* Here and below, `out` may be NULL unless it is the call's only result. */
int fs_setattr(struct fs *fs, const struct fs_caller *caller, snode_id inode,
               const struct fs_change *change, struct fs_attr *out) MUST_CHECK;

/* Replaces the chattr flags. -EOPNOTSUPP for any that is not an fs_flag. */
int fs_set_flags(struct fs *fs, snode_id inode, uint32_t flags) MUST_CHECK;

/* As access(2) with R_OK, W_OK and X_OK, by mode, ACL and flags: 0, -EACCES, -EPERM or -EROFS. */
int fs_access(struct fs *fs, const struct fs_caller *caller, snode_id inode, int want) MUST_CHECK;

/* ---- Names ---- */

/* Also knows "." (of any inode, for file handles) and "..". */
int fs_lookup(struct fs *fs, snode_id directory, const char *name, struct fs_attr *out) MUST_CHECK;
/* fs_lookup that never takes a hold. */
int fs_find(struct fs *fs, snode_id directory, const char *name, struct fs_attr *out) MUST_CHECK;
/* fs_getattr that takes a hold. An inode that has lost its last name is -ESTALE here. */
int fs_hold(struct fs *fs, snode_id inode, struct fs_attr *out) MUST_CHECK;
void fs_forget(struct fs *fs, snode_id inode, uint64_t holds);

struct fs_new {
    uint32_t mode;      /* with the file type, which may be any */
    uint32_t rdev;      /* for devices */
    const char *target; /* for symbolic links */
};

/* create, mknod, mkdir and symlink. -EEXIST if the name is taken. */
int fs_make(struct fs *fs, const struct fs_caller *caller, snode_id directory, const char *name,
            const struct fs_new *what, struct fs_attr *out) MUST_CHECK;
/* A regular file with no name, which fs_link can give one. It is held even without count_holds. */
int fs_tmpfile(struct fs *fs, const struct fs_caller *caller, snode_id directory, uint32_t mode,
               struct fs_attr *out) MUST_CHECK;
int fs_link(struct fs *fs, snode_id inode, snode_id directory, const char *name,
            struct fs_attr *out) MUST_CHECK;
int fs_unlink(struct fs *fs, snode_id directory, const char *name) MUST_CHECK;
int fs_rmdir(struct fs *fs, snode_id directory, const char *name) MUST_CHECK;

/* `flags` are those of renameat2: RENAME_NOREPLACE, RENAME_EXCHANGE and RENAME_WHITEOUT. */
int fs_rename(struct fs *fs, const struct fs_caller *caller, snode_id from_directory,
              const char *from_name, snode_id to_directory, const char *to_name,
              unsigned flags) MUST_CHECK;

/* Gives the target's length, and ends it with a NUL. */
int fs_readlink(struct fs *fs, snode_id inode, char out[static FS_SYMLINK_MAX + 1]) MUST_CHECK;

struct fs_entry {
    const char *name; /* ends with a NUL */
    size_t length;
    snode_id inode;
    uint32_t type;   /* S_IFREG, S_IFDIR and so on */
    uint64_t cookie; /* resumes the listing after this entry */
    snode_id soon;   /* the inode of an entry a little further on, or 0 */
};

/* A hint that the inode is about to be held. In a large directory that is a few cache misses. */
void fs_expect(struct fs *fs, snode_id inode);

/*
 * Returns 0 to go on, 1 to stop, or a negative errno. It runs outside any transaction, so it may
 * call this layer: readdirplus calls fs_hold for each entry that fits, and on -ESTALE skips it.
 */
typedef int fs_entry_fn(void *context, const struct fs_entry *entry);

/* Lists from `cookie`, which is 0 at the start. "." and ".." come first; FS_AFTER_DOTS skips them.
 */
#define FS_AFTER_DOTS ((uint64_t)2)
int fs_list(struct fs *fs, snode_id directory, uint64_t cookie, fs_entry_fn *visit,
            void *context) MUST_CHECK;

/* ---- Contents ---- */

/* The pieces point into the pool, and are valid during the call, which is in an RCU section. */
typedef int fs_deliver_fn(void *context, const struct iovec *pieces, int count);

/*
 * Reads up to FS_READ_MAX bytes without copying. Either fails, or calls `deliver` exactly once
 * (with no pieces at the end of the file) and returns what that returned.
 */
#define FS_READ_MAX (2 * MIB)
int fs_read_pieces(struct fs *fs, snode_id inode, uint64_t offset, size_t size,
                   fs_deliver_fn *deliver, void *context) MUST_CHECK;

/* Copies, with no limit on `size`, and gives the count. */
ssize_t fs_read(struct fs *fs, snode_id inode, uint64_t offset, void *out, size_t size) MUST_CHECK;

enum fs_write_flag {
    FS_WRITE_AT_END = 1 << 0,     /* at the end of the file, whatever the offset */
    FS_WRITE_DROP_SETID = 1 << 1, /* the writer lacks CAP_FSETID */
    FS_WRITE_KEEP_TIMES = 1 << 2, /* from a write-back cache, which sets the times itself */
};

/* All or nothing. Gives the count, which is short only at FS_FILE_SIZE_MAX or DATA_WRITE_MAX. */
ssize_t fs_write(struct fs *fs, const struct fs_caller *caller, snode_id inode, uint64_t offset,
                 const void *bytes, size_t size, unsigned flags) MUST_CHECK;

/* `mode` is that of fallocate(2): 0, or FALLOC_FL_KEEP_SIZE, _PUNCH_HOLE and _ZERO_RANGE. */
int fs_fallocate(struct fs *fs, snode_id inode, int mode, uint64_t offset,
                 uint64_t length) MUST_CHECK;

/* `whence` is SEEK_DATA or SEEK_HOLE. Gives the offset found, or -ENXIO. */
int64_t fs_seek(struct fs *fs, snode_id inode, uint64_t offset, int whence) MUST_CHECK;

/* copy_file_range, which keeps holes. Gives the count, which may be short and is at most 1 GiB. */
ssize_t fs_copy(struct fs *fs, snode_id from, uint64_t from_offset, snode_id to, uint64_t to_offset,
                uint64_t length) MUST_CHECK;

/* ---- Extended attributes, with ACLs as system.posix_acl_access and system.posix_acl_default ----
 */

/* As their system calls: both give the size, only measure if `capacity` is 0, and know -ERANGE. */
int fs_getxattr(struct fs *fs, snode_id inode, const char *name, void *out,
                size_t capacity) MUST_CHECK;
/* Names in the trusted namespace are listed only to root, or if `caller` is NULL. */
int fs_listxattr(struct fs *fs, const struct fs_caller *caller, snode_id inode, char *out,
                 size_t capacity) MUST_CHECK;

/* `flags` is 0, XATTR_CREATE or XATTR_REPLACE. */
int fs_setxattr(struct fs *fs, const struct fs_caller *caller, snode_id inode, const char *name,
                const void *value, size_t size, int flags) MUST_CHECK;
int fs_removexattr(struct fs *fs, snode_id inode, const char *name) MUST_CHECK;

/* ---- For layers that use inodes in transactions of their own ---- */

/* fs_getattr as a transaction body. Of `fs` it uses only `graph` and `data`. */
int fs_getattr_in(struct fs *fs, struct tx *tx, snode_id inode, struct fs_attr *out) MUST_CHECK;
int fs_access_in(struct fs *fs, struct tx *tx, const struct fs_caller *caller, snode_id inode,
                 int want) MUST_CHECK;
/* Unlike fs_readlink, leaves the access time alone. */
int fs_readlink_in(struct fs *fs, struct tx *tx, snode_id inode,
                   char out[static FS_SYMLINK_MAX + 1]) MUST_CHECK;
/* Sets mtime and ctime. */
int fs_touch_written(struct fs *fs, struct tx *tx, snode_id inode, struct timespec when) MUST_CHECK;
/* fs_settle for one inode, whose deletion a pin or a lease may have put off. */
int fs_reap(struct fs *fs, snode_id inode);

/* ---- For the checker, the inspector and statistics ---- */

/* graph_trace that also knows the owners of page tables. */
int fs_trace(struct fs *fs, pool_off at, struct graph_trace *trace) MUST_CHECK;

struct fs_census {
    uint64_t files; /* regular ones */
    uint64_t directories;
    uint64_t symlinks;
    uint64_t specials;
    uint64_t unlinked; /* of the above, those that wait on the to-do list with no name */
    uint64_t xattrs;
};

/*
 * Checks this layer's part of an idle pool: attributes, types, link counts, reachability, targets
 * and extended attributes. It also runs the data layer's check of each file, which claims the
 * file's space. The graph's and the names' checks are the caller's to run. `census` may be NULL.
 * Fails only when it cannot go on; what it finds goes to `report`.
 */
int fs_check(struct fs *fs, struct audit *audit, struct report *report, struct fs_census *census);

struct fs_counters {
    uint64_t bytes_read;
    uint64_t bytes_written;
    uint64_t inodes_made;
    uint64_t inodes_freed;
};
void fs_counters(struct fs *fs, struct fs_counters *out);

#endif
