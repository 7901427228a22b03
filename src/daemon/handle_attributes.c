/* Requests about attributes, plain and extended. */
#include <string.h>
#include <sys/mount.h>
#include <unistd.h>

#include "handlers.h"

void handle_getattr(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file)
{
    struct fs_attr attr;
    int result = fs_getattr(fs_of(req), inode_of(ino), &attr);

    (void)file;
    if (result >= 0 && shim_is_statx(request_of(req)))
        shim_reply_statx(req, &attr, attr_timeout(daemon_of(req), &attr));
    else
        reply_attr(req, result, &attr);
}

static struct fs_change decode_change(const struct stat *values, int wanted)
{
    static const struct {
        int from;
        enum fs_set to;
    } bits[] = {
        {FUSE_SET_ATTR_MODE, FS_SET_MODE},   {FUSE_SET_ATTR_UID, FS_SET_UID},
        {FUSE_SET_ATTR_GID, FS_SET_GID},     {FUSE_SET_ATTR_SIZE, FS_SET_SIZE},
        {FUSE_SET_ATTR_ATIME, FS_SET_ATIME}, {FUSE_SET_ATTR_MTIME, FS_SET_MTIME},
        {FUSE_SET_ATTR_CTIME, FS_SET_CTIME},
    };
    struct fs_change change = {.mode = values->st_mode,
                               .uid = values->st_uid,
                               .gid = values->st_gid,
                               .size = (uint64_t)values->st_size,
                               .atime = values->st_atim,
                               .mtime = values->st_mtim,
                               .ctime = values->st_ctim};

    for (size_t i = 0; i < COUNT_OF(bits); i++)
        if (wanted & bits[i].from)
            change.set |= bits[i].to;
    if (wanted & FUSE_SET_ATTR_ATIME_NOW)
        change.atime.tv_nsec = UTIME_NOW;
    if (wanted & FUSE_SET_ATTR_MTIME_NOW)
        change.mtime.tv_nsec = UTIME_NOW;
    return change;
}

void handle_setattr(fuse_req_t req, fuse_ino_t ino, struct stat *values, int wanted,
                    struct fuse_file_info *file)
{
    struct fs_caller caller = caller_of(req);
    struct fs_change change = decode_change(values, wanted);
    struct fs_attr attr;

    (void)file;
    if (request_of(req)->drops_setid)
        change.set |= FS_SET_DROP_SETID;
    int result = fs_setattr(fs_of(req), &caller, inode_of(ino), &change, &attr);
    if (daemon_of(req)->cache && (change.set & FS_SET_SIZE))
        cache_note_change(daemon_of(req)->cache, inode_of(ino));
    reply_attr(req, sync_if_asked(req, MS_SYNCHRONOUS, result), &attr);
}

void handle_statfs(fuse_req_t req, fuse_ino_t ino)
{
    struct statvfs space;
    int result = fs_statfs(fs_of(req), &space);

    (void)ino;
    if (result < 0)
        reply_status(req, result);
    else
        fuse_reply_statfs(req, &space);
}

/* A capacity of 0 asks for the size alone. */
static void reply_value(fuse_req_t req, int size, const void *value, size_t capacity)
{
    if (size < 0)
        reply_status(req, size);
    else if (capacity == 0)
        fuse_reply_xattr(req, (size_t)size);
    else if ((size_t)size > capacity)
        reply_status(req, -ERANGE);
    else
        fuse_reply_buf(req, value, (size_t)size);
}

/* The kernel lets even those whom it keeps out of a mount read the system attributes of its top. */
static bool is_admitted(fuse_req_t req)
{
    uid_t caller = fuse_req_ctx(req)->uid;

    return daemon_of(req)->options.allow_other || caller == 0 || caller == getuid();
}

void handle_getxattr(fuse_req_t req, fuse_ino_t ino, const char *name, size_t capacity)
{
    struct daemon *daemon = daemon_of(req);
    char value[FS_XATTR_VALUE_MAX];

    capacity = MIN(capacity, sizeof(value));
    /* An open reads this after the mode, which it may have had in its cache. */
    if (strcmp(name, "system.posix_acl_access") == 0)
        daemon_note_visitor(req, inode_of(ino));
    if (strcmp(name, CONTROL_XATTR) == 0)
        reply_value(req, is_admitted(req) ? (int)sizeof(daemon->address) : -EACCES,
                    &daemon->address, capacity);
    else
        reply_value(req, fs_getxattr(daemon->fs, inode_of(ino), name, value, capacity), value,
                    capacity);
}

void handle_listxattr(fuse_req_t req, fuse_ino_t ino, size_t capacity)
{
    struct fs_caller caller = caller_of(req);
    char names[XATTR_LIST_MAX];

    capacity = MIN(capacity, sizeof(names));
    reply_value(req, fs_listxattr(fs_of(req), &caller, inode_of(ino), names, capacity), names,
                capacity);
}

void handle_setxattr(fuse_req_t req, fuse_ino_t ino, const char *name, const char *value,
                     size_t size, int flags)
{
    struct fs_caller caller = caller_of(req);
    int result = fs_setxattr(fs_of(req), &caller, inode_of(ino), name, value, size, flags);

    caching_note_xattr(daemon_of(req), inode_of(ino), name, value, size);
    reply_status(req, sync_if_asked(req, MS_SYNCHRONOUS, result));
}

void handle_removexattr(fuse_req_t req, fuse_ino_t ino, const char *name)
{
    int result = fs_removexattr(fs_of(req), inode_of(ino), name);

    caching_note_xattr(daemon_of(req), inode_of(ino), name, NULL, 0);
    reply_status(req, sync_if_asked(req, MS_SYNCHRONOUS, result));
}
