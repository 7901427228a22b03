/*
 * What the kernel offers and libfuse 3.14 does not know: the INIT flags KILLPRIV_V2,
 * PARALLEL_DIROPS and DIRECT_IO_ALLOW_MMAP, and the requests TMPFILE and STATX. Requests are seen
 * before libfuse decodes them, and replies pass through its custom I/O hook.
 *
 * The numbers and layouts are the kernel's ABI, repeated here because Debian 12's <linux/fuse.h>
 * is older than some of them.
 */
#include <linux/fuse.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "handlers.h"

#define OPCODE_TMPFILE 51
#define OPCODE_STATX 52
#define INIT2_DIRECT_IO_ALLOW_MMAP (1U << (36 - 32))
/* These have the values of chattr's flags. Linux 6.18 does not pass them on yet. */
#define STATX_FLAGS (STATX_ATTR_IMMUTABLE | STATX_ATTR_APPEND | STATX_ATTR_NODUMP)

/* The kernel's fuse_statx_out, whose fuse_statx has the layout of statx(2)'s structure. */
struct statx_reply {
    uint64_t valid_seconds;
    uint32_t valid_ns;
    uint32_t flags;
    uint64_t spare[2];
    struct statx status;
};
static_assert(sizeof(struct statx_reply) == 288, "the layout of fuse_statx_out");

static const void *body_of(const struct request *request)
{
    return (const struct fuse_in_header *)request->bytes + 1;
}

void shim_receive(struct request *request)
{
    struct fuse_in_header *header = request->bytes;
    const struct fuse_write_in *write = body_of(request);
    const struct fuse_setattr_in *change = body_of(request);

    request->opcode = header->opcode;
    request->drops_setid =
        (header->opcode == FUSE_WRITE && (write->write_flags & FUSE_WRITE_KILL_SUIDGID)) ||
        (header->opcode == FUSE_SETATTR && (change->valid & FATTR_KILL_SUIDGID));
    /* TMPFILE has the body of CREATE, and the body of STATX begins with that of GETATTR. */
    if (header->opcode == OPCODE_TMPFILE)
        header->opcode = FUSE_CREATE;
    else if (header->opcode == OPCODE_STATX)
        header->opcode = FUSE_GETATTR;
}

bool shim_is_tmpfile(const struct request *request)
{
    return request->opcode == OPCODE_TMPFILE;
}

bool shim_is_statx(const struct request *request)
{
    return request->opcode == OPCODE_STATX;
}

void shim_negotiate(struct fuse_conn_info *connection)
{
    connection->want |= connection->capable & FUSE_CAP_PARALLEL_DIROPS;
#ifdef FUSE_CAP_HANDLE_KILLPRIV_V2
    connection->want |= connection->capable & FUSE_CAP_HANDLE_KILLPRIV_V2;
#endif
#ifdef FUSE_CAP_DIRECT_IO_ALLOW_MMAP
    connection->want |= connection->capable & FUSE_CAP_DIRECT_IO_ALLOW_MMAP;
#endif
}

/* With a libfuse that has switches for all three, this finds them set already. */
static void complete_init(struct daemon *daemon, const struct fuse_init_in *offer,
                          struct fuse_init_out *reply)
{
    reply->flags |= offer->flags & (FUSE_HANDLE_KILLPRIV_V2 | FUSE_PARALLEL_DIROPS);
    if ((offer->flags & FUSE_INIT_EXT) && (offer->flags2 & INIT2_DIRECT_IO_ALLOW_MMAP)) {
        reply->flags |= FUSE_INIT_EXT;
        reply->flags2 |= INIT2_DIRECT_IO_ALLOW_MMAP;
        daemon->maps_direct_files = true;
    }
}

static ssize_t send_reply(int fd, struct iovec *parts, int count, void *context)
{
    struct daemon *daemon = context;
    const struct request *request = pthread_getspecific(daemon->request_key);

    if (request && request->opcode == FUSE_INIT && count == 2 &&
        parts[1].iov_len >= sizeof(struct fuse_init_out))
        complete_init(daemon, body_of(request), parts[1].iov_base);
#ifdef ADAPT_THREAD_SANITIZER
    /* A READ is answered from pages that a write may change meanwhile, as on ext4. */
    if (request && request->opcode == FUSE_READ)
        return syscall(SYS_writev, request->fd, parts, count);
#endif
    return writev(request ? request->fd : fd, parts, count);
}

/* libfuse insists on this hook, although the workers read for themselves. */
static ssize_t receive_request(int fd, void *buffer, size_t capacity, void *context)
{
    (void)context;
    return read(fd, buffer, capacity);
}

int shim_install(struct daemon *daemon)
{
    const struct fuse_custom_io hooks = {.writev = send_reply, .read = receive_request};

    return fuse_session_custom_io(daemon->session, &hooks, fuse_session_fd(daemon->session));
}

static struct statx_timestamp statx_time(struct timespec time)
{
    return (struct statx_timestamp){.tv_sec = time.tv_sec, .tv_nsec = (uint32_t)time.tv_nsec};
}

void shim_reply_statx(fuse_req_t req, const struct fs_attr *attr, double timeout)
{
    struct stat basic;

    attr_to_stat(daemon_of(req), attr, &basic);
    struct statx_reply reply = {
        .valid_seconds = (uint64_t)timeout,
        .status = {.stx_mask = STATX_BASIC_STATS | STATX_BTIME,
                   .stx_blksize = (uint32_t)basic.st_blksize,
                   .stx_attributes = attr->flags & STATX_FLAGS,
                   .stx_attributes_mask = STATX_FLAGS,
                   .stx_nlink = attr->links,
                   .stx_uid = attr->uid,
                   .stx_gid = attr->gid,
                   .stx_mode = (uint16_t)attr->mode,
                   .stx_ino = attr->inode.v,
                   .stx_size = attr->size,
                   .stx_blocks = (uint64_t)basic.st_blocks,
                   .stx_atime = statx_time(attr->atime),
                   .stx_btime = statx_time(attr->btime),
                   .stx_ctime = statx_time(attr->ctime),
                   .stx_mtime = statx_time(attr->mtime),
                   .stx_rdev_major = major(attr->rdev),
                   .stx_rdev_minor = minor(attr->rdev)},
    };
    fuse_reply_buf(req, (const char *)&reply, sizeof(reply));
}

void shim_refuse(const struct request *request, int code)
{
    const struct fuse_in_header *header = request->bytes;
    struct fuse_out_header reply = {.len = sizeof(reply), .error = code, .unique = header->unique};
    struct iovec part = {&reply, sizeof(reply)};

    send_reply(request->fd, &part, 1, request->daemon);
}
