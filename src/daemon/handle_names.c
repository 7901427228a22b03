/* Requests that find, make and remove names. */
#include <stdio.h>
#include <sys/mount.h>

#include "handlers.h"

/* The kernel leaves it to a FUSE daemon to honour these. */
#define SYNC_NAMES (MS_SYNCHRONOUS | MS_DIRSYNC)

void handle_lookup(fuse_req_t req, fuse_ino_t parent, const char *name)
{
    struct fs_attr attr;
    int result = fs_lookup(fs_of(req), inode_of(parent), name, &attr);

    if (result == -ENOENT)
        reply_absent(req);
    else
        reply_entry(req, result, &attr);
}

static void forget(struct daemon *daemon, fuse_ino_t ino, uint64_t count)
{
    if (daemon->cache)
        cache_note_forget(daemon->cache, inode_of(ino));
    fs_forget(daemon->fs, inode_of(ino), count);
}

void handle_forget(fuse_req_t req, fuse_ino_t ino, uint64_t count)
{
    forget(daemon_of(req), ino, count);
    fuse_reply_none(req);
}

void handle_forget_multi(fuse_req_t req, size_t count, struct fuse_forget_data *forgets)
{
    for (size_t i = 0; i < count; i++)
        forget(daemon_of(req), forgets[i].ino, forgets[i].nlookup);
    fuse_reply_none(req);
}

/* `file` is NULL unless the new inode is opened too. */
static void reply_new_name(fuse_req_t req, int result, const struct fs_attr *attr,
                           struct fuse_file_info *file)
{
    int synced = sync_if_asked(req, SYNC_NAMES, result);

    if (result >= 0 && synced < 0)
        fs_forget(fs_of(req), attr->inode, 1);
    /* An open that has made the file need not ask again to check its mode. */
    if (synced >= 0 && S_ISREG(attr->mode))
        daemon_note_visitor(req, attr->inode);
    reply_created(req, synced, attr, file);
}

static void make(fuse_req_t req, fuse_ino_t parent, const char *name, const struct fs_new *what,
                 struct fuse_file_info *file)
{
    struct fs_caller caller = caller_of(req);
    struct fs_attr attr;

    reply_new_name(req, fs_make(fs_of(req), &caller, inode_of(parent), name, what, &attr), &attr,
                   file);
}

void handle_create(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode,
                   struct fuse_file_info *file)
{
    bool uncached = daemon_of(req)->options.cache == CACHE_NONE;

    file->direct_io = uncached;
    file->keep_cache = !uncached;
    if (shim_is_tmpfile(request_of(req))) {
        struct fs_caller caller = caller_of(req);
        struct fs_attr attr;
        reply_created(req, fs_tmpfile(fs_of(req), &caller, inode_of(parent), mode, &attr), &attr,
                      file);
    } else if (uncached) {
        make(req, parent, name, &(struct fs_new){.mode = mode}, file);
    } else {
        /* The kernel turns to MKNOD, which unlike CREATE is never followed by a RELEASE. */
        reply_status(req, -ENOSYS);
    }
}

void handle_mknod(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode, dev_t rdev)
{
    make(req, parent, name, &(struct fs_new){.mode = mode, .rdev = (uint32_t)rdev}, NULL);
}

void handle_mkdir(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode)
{
    make(req, parent, name, &(struct fs_new){.mode = S_IFDIR | (mode & ALLPERMS)}, NULL);
}

void handle_symlink(fuse_req_t req, const char *target, fuse_ino_t parent, const char *name)
{
    make(req, parent, name, &(struct fs_new){.mode = S_IFLNK | ACCESSPERMS, .target = target},
         NULL);
}

void handle_link(fuse_req_t req, fuse_ino_t ino, fuse_ino_t parent, const char *name)
{
    struct fs_attr attr;

    reply_new_name(req, fs_link(fs_of(req), inode_of(ino), inode_of(parent), name, &attr), &attr,
                   NULL);
}

void handle_unlink(fuse_req_t req, fuse_ino_t parent, const char *name)
{
    reply_status(req,
                 sync_if_asked(req, SYNC_NAMES, fs_unlink(fs_of(req), inode_of(parent), name)));
}

void handle_rmdir(fuse_req_t req, fuse_ino_t parent, const char *name)
{
    reply_status(req, sync_if_asked(req, SYNC_NAMES, fs_rmdir(fs_of(req), inode_of(parent), name)));
}

/*
 * A directory that has moved has a new "..", but the same mtime, so the kernel would keep its
 * cached listing. The listing's pages are locked only while they are copied out.
 */
static void drop_listing_if_directory(fuse_req_t req, fuse_ino_t parent, const char *name)
{
    struct fs_attr attr;

    if (fs_find(fs_of(req), inode_of(parent), name, &attr) < 0 || !S_ISDIR(attr.mode))
        return;
    if (worker_will_block(request_of(req)->worker))
        daemon_drop_pages(daemon_of(req), attr.inode, 0, 0);
    else
        daemon_drop_pages_later(daemon_of(req), attr.inode);
}

void handle_rename(fuse_req_t req, fuse_ino_t parent, const char *name, fuse_ino_t new_parent,
                   const char *new_name, unsigned flags)
{
    struct fs_caller caller = caller_of(req);
    int result = fs_rename(fs_of(req), &caller, inode_of(parent), name, inode_of(new_parent),
                           new_name, flags);

    if (result >= 0 && parent != new_parent) {
        drop_listing_if_directory(req, new_parent, new_name);
        if (flags & RENAME_EXCHANGE)
            drop_listing_if_directory(req, parent, name);
    }
    reply_status(req, sync_if_asked(req, SYNC_NAMES, result));
}

void handle_readlink(fuse_req_t req, fuse_ino_t ino)
{
    char target[FS_SYMLINK_MAX + 1];
    int length = fs_readlink(fs_of(req), inode_of(ino), target);

    if (length < 0)
        reply_status(req, length);
    else
        fuse_reply_readlink(req, target);
}
