/* The FUSE handlers. Each decodes, makes one call into the file system, and replies. */
#ifndef ADAPT_HANDLERS_H
#define ADAPT_HANDLERS_H

#include "request.h"

extern const struct fuse_lowlevel_ops handlers;

/* ---- replies.c ---- */

static inline struct fs *fs_of(fuse_req_t req)
{
    return daemon_of(req)->fs;
}

/* Valid until the reply. */
struct fs_caller caller_of(fuse_req_t req);

/* How long the kernel may trust these attributes. Every reply that carries any asks here. */
double attr_timeout(struct daemon *daemon, const struct fs_attr *attr);
void attr_to_stat(const struct daemon *daemon, const struct fs_attr *attr, struct stat *out);
void entry_fill(struct daemon *daemon, const struct fs_attr *attr, struct fuse_entry_param *entry);

/* A negative entry, which the kernel caches as it does any other. */
void reply_absent(fuse_req_t req);

/* Each of these replies with `result` instead if that is negative. */
void reply_status(fuse_req_t req, int result);
void reply_attr(fuse_req_t req, int result, const struct fs_attr *attr);
/* These two pass the hold on the inode to the kernel. */
void reply_entry(fuse_req_t req, int result, const struct fs_attr *attr);
void reply_created(fuse_req_t req, int result, const struct fs_attr *attr,
                   struct fuse_file_info *file);

/* fs_sync, with another worker listening meanwhile if it is slow on this medium. */
int sync_pool(fuse_req_t req);
/* Syncs after a change that succeeded, if the mount has any of these MS_ flags. */
int sync_if_asked(fuse_req_t req, unsigned long flags, int result);

/* ---- notifier.c ---- */

/* Work that may wait for other requests, and so must not hold up a worker. */
struct errand {
    void (*run)(struct daemon *daemon, const struct errand *errand);
    snode_id inode;
    /* For an errand that answers a request. */
    fuse_req_t req;
    int fd; /* that the request came from */
    uint64_t offset;
    int whence;
};

/* Has the notifier thread run a copy of the errand. After a failure it never runs. */
int notifier_send(struct daemon *daemon, const struct errand *errand);

/* ---- service_direct.c ---- */

struct direct *daemon_direct(struct daemon *daemon);
/* Has the notifier thread raise the kernel's size of a file to the true one. */
void daemon_announce_size_later(void *daemon, snode_id inode);
/* For a request other than GETATTR whose sender may be about to open the file. */
void daemon_note_visitor(fuse_req_t req, snode_id inode);

/* ---- writes.c and mending.c ---- */

/* Only a request that passes the kernel's pages by comes with an owner of locks. */
static inline bool uses_kernels_pages(const struct fuse_file_info *file)
{
    return file->lock_owner == 0;
}

struct write_plan {
    snode_id inode;
    uint64_t asked;    /* the offset that the kernel sent */
    uint64_t offset;   /* where the write belongs */
    uint64_t old_size; /* of the file, or more */
    bool cached;       /* the kernel has changed its pages already, and takes them for clean */
    bool takes_turn;   /* it is an append that is known to leave them wrong */
};

/* Surround every write, and end before its reply. */
struct write_plan write_begin(fuse_req_t req, snode_id inode, const struct fuse_file_info *file,
                              uint64_t offset);
void write_end(fuse_req_t req, const struct write_plan *plan, ssize_t count);
/* Waits, for a bounded time, until the kernel may be told a size that was read before this call. */
void writes_await(struct daemon *daemon, snode_id inode);

#define MENDING_MAX_NS 500000000U

struct stale_pages {
    snode_id inode;
    uint64_t first, end; /* offsets of pages; the writer holds none between them locked */
    /* The page at `end`, which the writer may hold. */
    enum {
        NEXT_IS_SOUND,
        NEXT_IS_LIKELY_HELD,
        NEXT_MAY_BE_STALE
    } next;
    bool and_later_ones;
};

/* Drops them for the write that `req` is, and waits for that at most MENDING_MAX_NS. */
void mend_pages(fuse_req_t req, const struct stale_pages *pages);
/* Starts no more threads for that, and waits for those that run. Requests must still be served. */
void mendings_stop(struct daemon *daemon);

/* ---- handle_names.c ---- */

void handle_lookup(fuse_req_t req, fuse_ino_t parent, const char *name);
void handle_forget(fuse_req_t req, fuse_ino_t ino, uint64_t count);
void handle_forget_multi(fuse_req_t req, size_t count, struct fuse_forget_data *forgets);
void handle_create(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode,
                   struct fuse_file_info *file);
void handle_mknod(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode, dev_t rdev);
void handle_mkdir(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode);
void handle_symlink(fuse_req_t req, const char *target, fuse_ino_t parent, const char *name);
void handle_link(fuse_req_t req, fuse_ino_t ino, fuse_ino_t parent, const char *name);
void handle_unlink(fuse_req_t req, fuse_ino_t parent, const char *name);
void handle_rmdir(fuse_req_t req, fuse_ino_t parent, const char *name);
void handle_rename(fuse_req_t req, fuse_ino_t parent, const char *name, fuse_ino_t new_parent,
                   const char *new_name, unsigned flags);
void handle_readlink(fuse_req_t req, fuse_ino_t ino);

/* ---- handle_listing.c ---- */

void handle_opendir(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file);
void handle_readdirplus(fuse_req_t req, fuse_ino_t ino, size_t size, off_t cookie,
                        struct fuse_file_info *file);

/* ---- handle_attributes.c ---- */

void handle_getattr(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file);
void handle_setattr(fuse_req_t req, fuse_ino_t ino, struct stat *values, int wanted,
                    struct fuse_file_info *file);
void handle_statfs(fuse_req_t req, fuse_ino_t ino);
void handle_getxattr(fuse_req_t req, fuse_ino_t ino, const char *name, size_t capacity);
void handle_listxattr(fuse_req_t req, fuse_ino_t ino, size_t capacity);
void handle_setxattr(fuse_req_t req, fuse_ino_t ino, const char *name, const char *value,
                     size_t size, int flags);
void handle_removexattr(fuse_req_t req, fuse_ino_t ino, const char *name);

/* ---- handle_contents.c ---- */

void handle_open(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file);
void handle_read(fuse_req_t req, fuse_ino_t ino, size_t size, off_t offset,
                 struct fuse_file_info *file);
void handle_write(fuse_req_t req, fuse_ino_t ino, const char *bytes, size_t size, off_t offset,
                  struct fuse_file_info *file);
void handle_fsync(fuse_req_t req, fuse_ino_t ino, int data_only, struct fuse_file_info *file);
void handle_fallocate(fuse_req_t req, fuse_ino_t ino, int mode, off_t offset, off_t length,
                      struct fuse_file_info *file);
void handle_copy(fuse_req_t req, fuse_ino_t from, off_t from_offset,
                 struct fuse_file_info *from_file, fuse_ino_t to, off_t to_offset,
                 struct fuse_file_info *to_file, size_t length, int flags);

/* ---- handle_seek.c ---- */

void handle_lseek(fuse_req_t req, fuse_ino_t ino, off_t offset, int whence,
                  struct fuse_file_info *file);

/* ---- handle_ioctl.c ---- */

void handle_ioctl(fuse_req_t req, fuse_ino_t ino, unsigned command, void *address,
                  struct fuse_file_info *file, unsigned flags, const void *input, size_t input_size,
                  size_t output_size);

#endif
