/* Sending and receiving frames, with descriptors. */
#include <poll.h>
#include <string.h>
#include <sys/time.h>
#include <unistd.h>

#include "control_wire.h"

union fd_space {
    struct cmsghdr header;
    char bytes[CMSG_SPACE(sizeof(int) * CONTROL_FDS_MAX)];
};

/* With a deadline no call on the socket blocks, so that trickling bytes cannot put it off. */
static int call_flags(struct wire wire)
{
    return wire.deadline_ns ? MSG_DONTWAIT : 0;
}

/* After a call that moved no bytes: 0 if it is worth making again. */
static int await_retry(struct wire wire, ssize_t outcome, short event)
{
    struct pollfd socket = {.fd = wire.fd, .events = event};

    if (outcome == 0)
        return -ECONNRESET;
    if (errno != EAGAIN)
        return errno == EINTR ? 0 : -errno;
    uint64_t now = monotonic_ns();
    if (now >= wire.deadline_ns)
        return -ETIMEDOUT;
    poll(&socket, 1, (int)MIN(divide_up(wire.deadline_ns - now, 1000000), INT32_MAX));
    return 0;
}

static void attach_fds(struct msghdr *message, union fd_space *space, const int *fds,
                       unsigned count)
{
    memset(space, 0, sizeof(*space));
    message->msg_control = space;
    message->msg_controllen = CMSG_SPACE(sizeof(int) * count);
    space->header.cmsg_level = SOL_SOCKET;
    space->header.cmsg_type = SCM_RIGHTS;
    space->header.cmsg_len = CMSG_LEN(sizeof(int) * count);
    memcpy(CMSG_DATA(&space->header), fds, sizeof(int) * count);
}

static void skip_sent(struct iovec parts[static 2], size_t sent)
{
    for (unsigned i = 0; i < 2 && sent > 0; i++) {
        size_t step = MIN(sent, parts[i].iov_len);
        parts[i].iov_base = (char *)parts[i].iov_base + step;
        parts[i].iov_len -= step;
        sent -= step;
    }
}

int wire_send(struct wire wire, const struct frame *frame, const void *bytes, const int *fds,
              unsigned fd_count)
{
    struct iovec parts[2] = {{(void *)frame, sizeof(*frame)}, {(void *)bytes, frame->length}};
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = 2};
    union fd_space space;

    assert(fd_count <= CONTROL_FDS_MAX);
    if (fd_count > 0)
        attach_fds(&message, &space, fds, fd_count);
    while (parts[0].iov_len + parts[1].iov_len > 0) {
        ssize_t sent = sendmsg(wire.fd, &message, MSG_NOSIGNAL | call_flags(wire));
        if (sent <= 0) {
            TRY(await_retry(wire, sent, POLLOUT));
            continue;
        }
        message.msg_control = NULL;
        message.msg_controllen = 0;
        skip_sent(parts, (size_t)sent);
    }
    return 0;
}

int wire_receive_bytes(struct wire wire, void *out, size_t length)
{
    for (size_t done = 0; done < length;) {
        ssize_t received =
            recv(wire.fd, (char *)out + done, length - done, MSG_WAITALL | call_flags(wire));
        if (received <= 0)
            TRY(await_retry(wire, received, POLLIN));
        else
            done += (size_t)received;
    }
    return 0;
}

int wire_receive_frame(struct wire wire, struct frame *frame, int fds[static CONTROL_FDS_MAX],
                       unsigned *fd_count)
{
    union fd_space space;
    struct iovec part = {frame, sizeof(*frame)};
    struct msghdr message = {
        .msg_iov = &part, .msg_iovlen = 1, .msg_control = &space, .msg_controllen = sizeof(space)};
    ssize_t received;

    *fd_count = 0;
    if (wire.deadline_ns && monotonic_ns() >= wire.deadline_ns)
        return -ETIMEDOUT;
    while ((received = recvmsg(wire.fd, &message, MSG_CMSG_CLOEXEC | call_flags(wire))) <= 0)
        TRY(await_retry(wire, received, POLLIN));

    struct cmsghdr *header = CMSG_FIRSTHDR(&message);
    if (header && header->cmsg_level == SOL_SOCKET && header->cmsg_type == SCM_RIGHTS) {
        *fd_count = (unsigned)((header->cmsg_len - CMSG_LEN(0)) / sizeof(int));
        assert(*fd_count <= CONTROL_FDS_MAX);
        memcpy(fds, CMSG_DATA(header), sizeof(int) * *fd_count);
    }
    int result =
        wire_receive_bytes(wire, (char *)frame + received, sizeof(*frame) - (size_t)received);
    if (result == 0 && (message.msg_flags & MSG_CTRUNC))
        result = -EMFILE;
    if (result < 0)
        wire_close_fds(fds, fd_count);
    return result;
}

void wire_close_fds(const int *fds, unsigned *fd_count)
{
    for (unsigned i = 0; i < *fd_count; i++)
        close(fds[i]);
    *fd_count = 0;
}

void wire_set_timeout(int socket, int option, unsigned milliseconds)
{
    struct timeval limit = {milliseconds / 1000, (suseconds_t)(milliseconds % 1000) * 1000};
    setsockopt(socket, SOL_SOCKET, option, &limit, sizeof(limit));
}

socklen_t wire_socket_address(const struct control_address *address, struct sockaddr_un *out)
{
    size_t length = strnlen(address->name, sizeof(address->name));

    *out = (struct sockaddr_un){.sun_family = AF_UNIX};
    memcpy(out->sun_path + 1, address->name, length);
    return (socklen_t)(offsetof(struct sockaddr_un, sun_path) + 1 + length);
}
