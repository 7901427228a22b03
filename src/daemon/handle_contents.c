/* Requests about the bytes of files. */
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>

#include "handlers.h"

/* Under cache=none the daemon does see opens, so it can refuse as early as ext4 does. */
static int check_flags_allow(struct fs *fs, snode_id inode, int open_flags)
{
    struct fs_attr attr;

    if ((open_flags & O_ACCMODE) == O_RDONLY)
        return 0;
    TRY(fs_getattr(fs, inode, &attr));
    if (attr.flags & FS_FLAG_IMMUTABLE)
        return -EPERM;
    return (attr.flags & FS_FLAG_APPEND) && !(open_flags & O_APPEND) ? -EPERM : 0;
}

/* After one ENOSYS the kernel opens files by itself, and keeps their pages across opens. */
void handle_open(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file)
{
    int result = daemon_of(req)->options.cache == CACHE_NONE
                     ? check_flags_allow(fs_of(req), inode_of(ino), file->flags)
                     : -ENOSYS;

    file->direct_io = true;
    if (result < 0)
        reply_status(req, result);
    else
        fuse_reply_open(req, file);
}

static int reply_gathered(fuse_req_t req, const struct iovec *pieces, int count)
{
    size_t size = 0;

    for (int i = 0; i < count; i++)
        size += pieces[i].iov_len;
    char *bytes = malloc(size);
    if (!bytes)
        return -ENOMEM;
    struct pool *pool = fs_of(req)->store.pool;
    uint64_t faults = pool_faults(pool);
    char *end = bytes;
    for (int i = 0; i < count; i++)
        end = mempcpy(end, pieces[i].iov_base, pieces[i].iov_len);
    bool lost = pool_faulted_since(pool, faults);
    if (lost)
        pool_clear_faults(pool);
    else
        fuse_reply_buf(req, bytes, size);
    free(bytes);
    return lost ? -EIO : 0;
}

/* The kernel copies straight from the pool. An error means that no reply has been sent. */
static int reply_pieces(void *context, const struct iovec *pieces, int count)
{
    if (count >= IOV_MAX)
        return reply_gathered(context, pieces, count);
    struct pool *pool = fs_of(context)->store.pool;
    int result = count == 1 ? fuse_reply_buf(context, pieces->iov_base, pieces->iov_len)
                            : fuse_reply_iov(context, pieces, count);
    /* Where we would get SIGBUS the kernel gets this, and gives the reader EIO. */
    if (result == -EFAULT)
        (void)pool_fail(pool, "a file's pages cannot be read, from bad media or a truncated file");
    return 0;
}

static struct transfer transfer_of(fuse_ino_t ino, uint64_t offset, size_t size,
                                   const struct fuse_file_info *file)
{
    return (struct transfer){inode_of(ino), offset, size, .kernel_keeps = uses_kernels_pages(file)};
}

static int reply_through_cache(fuse_req_t req, struct transfer read)
{
    if (read.size > REQUEST_DATA_MAX)
        return -EINVAL;
    return cache_read(daemon_of(req)->cache, &read, request_scratch(request_of(req)), reply_pieces,
                      req);
}

void handle_read(fuse_req_t req, fuse_ino_t ino, size_t size, off_t offset,
                 struct fuse_file_info *file)
{
    struct daemon *daemon = daemon_of(req);
    struct transfer read = transfer_of(ino, (uint64_t)offset, size, file);

    if (read.kernel_keeps)
        refills_begin_read(&daemon->refills, read.inode, read.offset);
    int result = daemon->cache
                     ? reply_through_cache(req, read)
                     : fs_read_pieces(daemon->fs, read.inode, read.offset, size, reply_pieces, req);
    if (read.kernel_keeps)
        refills_end_read(&daemon->refills, read.inode, read.offset);
    if (result < 0)
        reply_status(req, result);
}

static void reply_count(fuse_req_t req, ssize_t count)
{
    if (count < 0)
        reply_status(req, (int)count);
    else
        fuse_reply_write(req, (size_t)count);
}

static bool has_setid(struct fs *fs, snode_id inode)
{
    struct fs_attr attr;

    return fs_getattr(fs, inode, &attr) >= 0 && (attr.mode & (S_ISUID | S_ISGID));
}

/*
 * Around a cached write the kernel clears privileges and calls fsync with requests of their own.
 * For one that bypasses its cache it does neither, and would go on showing the old mode.
 */
void handle_write(fuse_req_t req, fuse_ino_t ino, const char *bytes, size_t size, off_t offset,
                  struct fuse_file_info *file)
{
    struct daemon *daemon = daemon_of(req);
    struct fs_caller caller = caller_of(req);
    snode_id inode = inode_of(ino);
    bool uncached = daemon->options.cache == CACHE_NONE || (file->flags & O_DIRECT);
    unsigned flags = request_of(req)->drops_setid ? FS_WRITE_DROP_SETID : 0;
    bool mode_changes = uncached && flags && has_setid(daemon->fs, inode);

    if (file->writepage && daemon->options.cache == CACHE_BACK)
        flags |= FS_WRITE_KEEP_TIMES;
    struct write_plan plan = write_begin(req, inode, file, (uint64_t)offset);
    ssize_t count = fs_write(daemon->fs, &caller, inode, plan.offset, bytes, size, flags);
    write_end(req, &plan, count);
    /* The kernel would go on showing what it could not store in an immutable file. */
    if (count == -EPERM && file->writepage)
        daemon_drop_pages_later(daemon, inode);
    struct cache *cache = count > 0 ? daemon->cache : NULL;
    struct transfer written = transfer_of(ino, (uint64_t)offset, (size_t)MAX(count, 0), file);
    if (cache)
        cache_pace_write(cache);
    if (mode_changes)
        daemon_drop_attributes(daemon, inode);
    int synced = count > 0 && uncached && (file->flags & O_DSYNC) ? sync_pool(req) : 0;
    reply_count(req, synced < 0 ? synced : count);
    if (cache)
        cache_note_write(cache, &written, plan.cached);
}

/*
 * On `dax` and `memory` all that has returned is durable already. After one ENOSYS the kernel
 * writes its dirty pages at each fsync and asks no more.
 */
void handle_fsync(fuse_req_t req, fuse_ino_t ino, int data_only, struct fuse_file_info *file)
{
    (void)ino, (void)data_only, (void)file;
    reply_status(req, fs_of(req)->store.pool->medium == POOL_FILE ? sync_pool(req) : -ENOSYS);
}

void handle_fallocate(fuse_req_t req, fuse_ino_t ino, int mode, off_t offset, off_t length,
                      struct fuse_file_info *file)
{
    int result = fs_fallocate(fs_of(req), inode_of(ino), mode, (uint64_t)offset, (uint64_t)length);

    (void)file;
    reply_status(req, sync_if_asked(req, MS_SYNCHRONOUS, result));
}

void handle_copy(fuse_req_t req, fuse_ino_t from, off_t from_offset,
                 struct fuse_file_info *from_file, fuse_ino_t to, off_t to_offset,
                 struct fuse_file_info *to_file, size_t length, int flags)
{
    (void)from_file, (void)to_file, (void)flags;
    struct cache *cache = daemon_of(req)->cache;
    ssize_t count = cache ? cache_copy(cache, inode_of(from), (uint64_t)from_offset, inode_of(to),
                                       (uint64_t)to_offset, length)
                          : fs_copy(fs_of(req), inode_of(from), (uint64_t)from_offset, inode_of(to),
                                    (uint64_t)to_offset, length);
    int synced = sync_if_asked(req, MS_SYNCHRONOUS, count < 0 ? (int)count : 0);

    reply_count(req, synced < 0 ? synced : count);
}
