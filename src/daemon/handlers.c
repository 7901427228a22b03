/* What the daemon agrees with the kernel, and the table of handlers. */
#include "handlers.h"

/* Read-ahead and write-back requests that may be in flight. */
#define BACKGROUND_REQUESTS 64

/*
 * Left out on purpose:
 *  - ATOMIC_O_TRUNC, which would put truncation into an OPEN that is never sent;
 *  - AUTO_INVAL_DATA, which drops a file's pages whenever its mtime changes;
 *  - READDIRPLUS_AUTO, as an inode's attributes cost far less than the LOOKUP that they save;
 *  - the lock operations, which the kernel serves by itself for a file system that is local.
 */
#define ALWAYS_WANTED                                                                              \
    (FUSE_CAP_ASYNC_READ | FUSE_CAP_EXPORT_SUPPORT | FUSE_CAP_DONT_MASK | FUSE_CAP_POSIX_ACL |     \
     FUSE_CAP_IOCTL_DIR | FUSE_CAP_READDIRPLUS | FUSE_CAP_CACHE_SYMLINKS |                         \
     FUSE_CAP_EXPLICIT_INVAL_DATA)

static void handle_init(void *context, struct fuse_conn_info *connection)
{
    const struct daemon *daemon = context;
    unsigned wanted = ALWAYS_WANTED;

    if (daemon->options.cache == CACHE_BACK)
        wanted |= FUSE_CAP_WRITEBACK_CACHE;
    /* The kernel keeps pages that were read while an asynchronous direct write was under way. */
    if (daemon->options.cache == CACHE_NONE)
        wanted |= FUSE_CAP_ASYNC_DIO;
    connection->want = connection->capable & wanted;
    connection->max_write = REQUEST_DATA_MAX;
    connection->max_background = BACKGROUND_REQUESTS;
    connection->time_gran = 1;
    shim_negotiate(connection);
}

/* libfuse answers ENOSYS for what is missing here, such as FLUSH, and the kernel stops asking. */
const struct fuse_lowlevel_ops handlers = {
    .init = handle_init,
    .lookup = handle_lookup,
    .forget = handle_forget,
    .forget_multi = handle_forget_multi,
    .create = handle_create,
    .mknod = handle_mknod,
    .mkdir = handle_mkdir,
    .symlink = handle_symlink,
    .link = handle_link,
    .unlink = handle_unlink,
    .rmdir = handle_rmdir,
    .rename = handle_rename,
    .readlink = handle_readlink,
    .opendir = handle_opendir,
    .readdirplus = handle_readdirplus,
    .fsyncdir = handle_fsync,
    .getattr = handle_getattr,
    .setattr = handle_setattr,
    .statfs = handle_statfs,
    .getxattr = handle_getxattr,
    .listxattr = handle_listxattr,
    .setxattr = handle_setxattr,
    .removexattr = handle_removexattr,
    .open = handle_open,
    .read = handle_read,
    .write = handle_write,
    .fsync = handle_fsync,
    .fallocate = handle_fallocate,
    .lseek = handle_lseek,
    .copy_file_range = handle_copy,
    .ioctl = handle_ioctl,
};
