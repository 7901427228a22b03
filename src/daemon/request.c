/* What happens around every handler: counting, timing, and the guard of direct access. */
#include <linux/fs.h>
#include <linux/fuse.h>
#include <string.h>

#include "request.h"

struct guarded {
    snode_id inode;
    enum inode_use use;
};

/* The kernel reads the flags before it sets them, and a lease must last until it can be marked. */
static enum inode_use ioctl_use(const struct request *request)
{
    const struct fuse_ioctl_in *call =
        (const void *)((const struct fuse_in_header *)request->bytes + 1);
    uint32_t flags;

    if (request->length < sizeof(struct fuse_in_header) + sizeof(*call) + sizeof(flags))
        return USE_ATTRIBUTES; /* it brings nothing to set */
    memcpy(&flags, call + 1, sizeof(flags));
    return call->cmd == FS_IOC_SETFLAGS && flags & FS_FLAG_SECURE ? USE_MARK : USE_WRITE;
}

static unsigned list_guarded(const struct request *request, struct guarded out[static 2])
{
    const struct fuse_in_header *header = request->bytes;
    const struct fuse_copy_file_range_in *copy = (const void *)(header + 1);

    out[0].inode = inode_of(header->nodeid);
    switch (header->opcode) {
    case FUSE_GETATTR:
        out[0].use = USE_ATTRIBUTES;
        return 1;
    case FUSE_READ:
    case FUSE_LSEEK:
    case FUSE_FSYNC:
        out[0].use = USE_READ;
        return 1;
    case FUSE_WRITE:
    case FUSE_SETATTR:
    case FUSE_FALLOCATE:
    case FUSE_SETXATTR:
    case FUSE_REMOVEXATTR:
        out[0].use = USE_WRITE;
        return 1;
    case FUSE_IOCTL:
        out[0].use = ioctl_use(request);
        return 1;
    case FUSE_COPY_FILE_RANGE:
        out[0].use = copy->nodeid_out == header->nodeid ? USE_WRITE : USE_READ;
        out[1] = (struct guarded){inode_of(copy->nodeid_out), USE_WRITE};
        return copy->nodeid_out == header->nodeid ? 1 : 2;
    default:
        return 0;
    }
}

static void call_handler(struct request *request)
{
    struct fuse_buf buffer = {.mem = request->bytes, .size = request->length};

    fuse_session_process_buf(request->daemon->session, &buffer);
}

static void call_guarded(struct request *request)
{
    const struct inode_guard *guard = &request->daemon->guard;
    struct guarded inodes[2];
    unsigned count = list_guarded(request, inodes);
    unsigned entered = 0;
    int result = 0;

    for (; entered < count; entered++)
        if ((result = guard->enter(guard->context, inodes[entered].inode, inodes[entered].use)) < 0)
            break;
    if (result < 0)
        shim_refuse(request, result);
    else
        call_handler(request);
    while (entered-- > 0)
        guard->leave(guard->context, inodes[entered].inode, inodes[entered].use);
}

/* Asking for the statistics must not change them. */
static bool asks_for_control(const struct request *request)
{
    const char *name = (const char *)request->bytes + sizeof(struct fuse_in_header) +
                       sizeof(struct fuse_getxattr_in);

    return request->opcode == FUSE_GETXATTR && strcmp(name, CONTROL_XATTR) == 0;
}

uint64_t request_serve(struct request *request, uint64_t received_ns)
{
    shim_receive(request);
    bool metered = !asks_for_control(request);
    if (metered)
        meter_count(request->meter, request->opcode);

    if (metered && request->daemon->cache)
        cache_note_request(request->daemon->cache);

    /* No request waits without end, so the kernel is told once not to send interrupts. */
    if (request->opcode == FUSE_INTERRUPT)
        shim_refuse(request, -ENOSYS);
    else if (request->daemon->guard.enter)
        call_guarded(request);
    else
        call_handler(request);

    uint64_t now = monotonic_ns();
    if (metered)
        meter_time(request->meter, request->opcode, now - received_ns);
    return now;
}
