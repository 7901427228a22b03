/*
 * A FUSE daemon that does nothing: the floor under the cost of any request.
 *
 * usage: nullfs MOUNTPOINT [poll]
 *
 * It stores nothing and answers every request at once. No name exists until it is made, and then
 * only in the kernel's cache. With `poll` it spins briefly for the next request before it sleeps.
 */
#define FUSE_USE_VERSION 312
#include <err.h>
#include <fcntl.h>
#include <fuse_lowlevel.h>
#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

#include "base.h"

#define FOR_EVER 1e6
#define POLL_NS 100000

struct nothing {
    fuse_ino_t last_inode;
    char zeros[MIB];
};

static struct stat attributes(fuse_req_t req, fuse_ino_t ino)
{
    return (struct stat){.st_ino = ino,
                         .st_mode = (ino == FUSE_ROOT_ID ? S_IFDIR : S_IFREG) | 0755,
                         .st_nlink = 1,
                         .st_uid = fuse_req_ctx(req)->uid,
                         .st_size = (off_t)GIB};
}

static void do_lookup(fuse_req_t req, fuse_ino_t parent, const char *name)
{
    (void)parent, (void)name;
    fuse_reply_entry(req, &(struct fuse_entry_param){.entry_timeout = FOR_EVER});
}

static void do_getattr(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file)
{
    struct stat status = attributes(req, ino);

    (void)file;
    fuse_reply_attr(req, &status, FOR_EVER);
}

static void do_setattr(fuse_req_t req, fuse_ino_t ino, struct stat *values, int wanted,
                       struct fuse_file_info *file)
{
    (void)values, (void)wanted;
    do_getattr(req, ino, file);
}

static void do_mknod(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode, dev_t rdev)
{
    struct nothing *nothing = fuse_req_userdata(req);
    fuse_ino_t ino = ++nothing->last_inode;

    (void)parent, (void)name, (void)mode, (void)rdev;
    fuse_reply_entry(req, &(struct fuse_entry_param){.ino = ino,
                                                     .attr = attributes(req, ino),
                                                     .attr_timeout = FOR_EVER,
                                                     .entry_timeout = FOR_EVER});
}

static void do_unlink(fuse_req_t req, fuse_ino_t parent, const char *name)
{
    (void)parent, (void)name;
    fuse_reply_err(req, 0);
}

static void do_rename(fuse_req_t req, fuse_ino_t parent, const char *name, fuse_ino_t new_parent,
                      const char *new_name, unsigned flags)
{
    (void)new_parent, (void)new_name, (void)flags;
    do_unlink(req, parent, name);
}

/* Past the page cache, so that a write is one request with no check for privileges before it. */
static void do_open(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file)
{
    (void)ino;
    file->direct_io = true;
    fuse_reply_open(req, file);
}

static void do_read(fuse_req_t req, fuse_ino_t ino, size_t size, off_t offset,
                    struct fuse_file_info *file)
{
    const struct nothing *nothing = fuse_req_userdata(req);

    (void)ino, (void)offset, (void)file;
    fuse_reply_buf(req, nothing->zeros, MIN(size, sizeof(nothing->zeros)));
}

static void do_write(fuse_req_t req, fuse_ino_t ino, const char *bytes, size_t size, off_t offset,
                     struct fuse_file_info *file)
{
    (void)ino, (void)bytes, (void)offset, (void)file;
    fuse_reply_write(req, size);
}

static void do_getxattr(fuse_req_t req, fuse_ino_t ino, const char *name, size_t capacity)
{
    (void)ino, (void)name, (void)capacity;
    fuse_reply_err(req, ENODATA);
}

static const struct fuse_lowlevel_ops operations = {
    .lookup = do_lookup,
    .getattr = do_getattr,
    .setattr = do_setattr,
    .mknod = do_mknod,
    .unlink = do_unlink,
    .rename = do_rename,
    .open = do_open,
    .read = do_read,
    .write = do_write,
    .getxattr = do_getxattr,
};

static int serve_polling(struct fuse_session *session)
{
    struct pollfd device = {.fd = fuse_session_fd(session), .events = POLLIN};
    struct fuse_buf request = {0};
    uint64_t idle_since = 0;
    int result;

    fcntl(device.fd, F_SETFL, O_NONBLOCK);
    while ((result = fuse_session_receive_buf(session, &request)) > 0 || result == -EAGAIN) {
        if (result > 0) {
            fuse_session_process_buf(session, &request);
            idle_since = monotonic_ns();
        } else if (monotonic_ns() - idle_since > POLL_NS) {
            poll(&device, 1, -1);
        }
    }
    free(request.mem);
    return result;
}

int main(int argc, char **argv)
{
    static struct nothing nothing = {.last_inode = FUSE_ROOT_ID};
    char checks_rights[] = "-odefault_permissions";
    struct fuse_args arguments = FUSE_ARGS_INIT(2, ((char *[]){argv[0], checks_rights, NULL}));

    if (argc < 2 || argc > 3)
        errx(2, "usage: nullfs MOUNTPOINT [poll]");
    struct fuse_session *session =
        fuse_session_new(&arguments, &operations, sizeof(operations), &nothing);
    if (!session || fuse_session_mount(session, argv[1]) < 0)
        errx(1, "cannot mount on %s", argv[1]);
    int result = argc == 3 ? serve_polling(session) : fuse_session_loop(session);
    fuse_session_unmount(session);
    fuse_session_destroy(session);
    fuse_opt_free_args(&arguments);
    return result != 0;
}
