/* The client: finding the daemon behind a file, checking who it is, and calling it. */
#include <string.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "control_wire.h"

#define HELLO_PATIENCE_MS 10000

/* A file on a mount: a descriptor, or else the path that also names it in messages. */
struct target {
    int fd;
    const char *name;
    dev_t device;
    uid_t owner;
};

static struct wire wire_of(const struct control_client *client)
{
    return (struct wire){.fd = client->fd};
}

static int match_mount(void *context, const struct control_mount *mount)
{
    struct target *target = context;

    if (mount->device != target->device)
        return 0;
    target->owner = mount->owner;
    return 1;
}

static int explain_unreachable(const struct target *target, int code, struct error *error)
{
    const char *remedy = "check the path";

    if (code == -ENOTCONN || code == -ECONNABORTED)
        remedy = "the mount's daemon has gone, so mount the pool again";
    else if (code == -EACCES)
        remedy = "run this as a user who may enter it (others need the mount option allow_other)";
    return error_set(error, code, "%s: %s; %s", ESCAPED(target->name), strerror(-code), remedy);
}

static int find_address(struct target *target, struct control_address *address, struct error *error)
{
    int result = control_device_of(target->fd, target->name, &target->device);
    if (result < 0)
        return explain_unreachable(target, result, error);
    int found = control_each_mount(match_mount, target);
    if (found < 0)
        return error_set(error, found, "/proc/self/mountinfo: %s; mount /proc", strerror(-found));
    if (!found)
        return error_set(error, -EMEDIUMTYPE,
                         "%s is not on an adaptfs mount; `findmnt -t %s` lists those",
                         ESCAPED(target->name), CONTROL_FS_TYPE);

    ssize_t length = target->fd >= 0
                         ? fgetxattr(target->fd, CONTROL_XATTR, address, sizeof(*address))
                         : getxattr(target->name, CONTROL_XATTR, address, sizeof(*address));
    if (length != sizeof(*address))
        return explain_unreachable(target, length < 0 ? -errno : -EPROTO, error);
    return 0;
}

static int open_socket(struct control_client *client, const struct control_address *address)
{
    struct sockaddr_un name;
    socklen_t length = wire_socket_address(address, &name);

    client->fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (client->fd < 0)
        return -errno;
    wire_set_timeout(client->fd, SO_SNDTIMEO, HELLO_PATIENCE_MS);
    wire_set_timeout(client->fd, SO_RCVTIMEO, HELLO_PATIENCE_MS);
    while (connect(client->fd, (struct sockaddr *)&name, length) < 0)
        if (errno != EINTR)
            return -errno;
    return 0;
}

static int lose_session(struct control_client *client, int code, struct error *error)
{
    shutdown(client->fd, SHUT_RDWR);
    if (code == -EPIPE || code == -ECONNRESET)
        return error_set(error, -ECONNRESET,
                         "the daemon hung up; see whether the pool is still mounted");
    return error_set(error, code, "the exchange with the daemon failed: %s", strerror(-code));
}

/* A reply that cannot be taken in leaves the stream out of step, so it ends the session. */
static int receive_payload(struct control_client *client, size_t length,
                           struct control_reply *reply)
{
    char piece[16 * KIB];

    if (!reply->sink && length > 0) {
        if (length > reply->capacity - reply->length)
            return -EMSGSIZE;
        TRY(wire_receive_bytes(wire_of(client), (char *)reply->buffer + reply->length, length));
        reply->length += length;
        return 0;
    }
    while (length > 0) {
        size_t step = MIN(length, sizeof(piece));
        TRY(wire_receive_bytes(wire_of(client), piece, step));
        TRY(reply->sink(reply->context, piece, step));
        reply->length += step;
        length -= step;
    }
    return 0;
}

static int receive_failure(struct control_client *client, const struct frame *frame,
                           struct error *error)
{
    struct error reason;

    if (frame->status >= 0 || frame->length >= sizeof(reason.text))
        return lose_session(client, -EPROTO, error);
    int result = wire_receive_bytes(wire_of(client), reason.text, frame->length);
    if (result < 0)
        return lose_session(client, result, error);
    /* The daemon may be another user's, so its words are kept from driving the terminal. */
    for (uint32_t i = 0; i < frame->length; i++)
        if ((unsigned char)reason.text[i] < ' ')
            reason.text[i] = '?';
    return error_set(error, frame->status, "%.*s", (int)frame->length, reason.text);
}

static int receive_reply(struct control_client *client, struct control_reply *reply,
                         struct error *error)
{
    struct frame frame;

    do {
        wire_close_fds(reply->fds, &reply->fd_count);
        int result = wire_receive_frame(wire_of(client), &frame, reply->fds, &reply->fd_count);
        if (result < 0)
            return lose_session(client, result, error);
        if (frame.kind == FRAME_FAILED)
            return receive_failure(client, &frame, error);
        result = frame.kind == FRAME_PART || frame.kind == FRAME_LAST
                     ? receive_payload(client, frame.length, reply)
                     : -EPROTO;
        if (result < 0)
            return lose_session(client, result, error);
    } while (frame.kind != FRAME_LAST);
    return frame.status;
}

static int exchange(struct control_client *client, enum frame_kind kind,
                    const struct control_request *request, struct control_reply *reply,
                    struct error *error)
{
    struct frame frame = {.kind = (uint16_t)kind,
                          .service = (uint16_t)request->service,
                          .operation = request->operation,
                          .length = (uint32_t)request->length};

    reply->length = 0;
    reply->fd_count = 0;
    if (request->length > CONTROL_REQUEST_MAX)
        return error_set(error, -EMSGSIZE, "a request of %zu bytes is over the limit of %s",
                         request->length, SIZE_TEXT(CONTROL_REQUEST_MAX));
    int result =
        wire_send(wire_of(client), &frame, request->bytes, request->fds, request->fd_count);
    if (result < 0)
        return lose_session(client, result, error);
    result = receive_reply(client, reply, error);
    if (result < 0)
        wire_close_fds(reply->fds, &reply->fd_count);
    return result;
}

/* Upholds C1. The ticket is shown only to a process of the right user. */
static int greet(struct control_client *client, const struct target *target,
                 const struct control_address *address, struct error *error)
{
    struct ucred peer;
    socklen_t size = sizeof(peer);
    uint64_t device = 0;
    struct control_request hello = {
        .operation = WIRE_VERSION, .bytes = address->ticket, .length = sizeof(address->ticket)};
    struct control_reply reply = {.buffer = &device, .capacity = sizeof(device)};

    if (getsockopt(client->fd, SOL_SOCKET, SO_PEERCRED, &peer, &size) < 0)
        return lose_session(client, -errno, error);
    if (peer.uid == target->owner) {
        TRY(exchange(client, FRAME_HELLO, &hello, &reply, error));
        wire_close_fds(reply.fds, &reply.fd_count);
    }
    if (device != target->device)
        return error_set(error, -EPERM,
                         "%s: process %d of user %u answers for this mount but is not its daemon; "
                         "unmount it and mount it again",
                         ESCAPED(target->name), peer.pid, peer.uid);
    client->device = target->device;
    client->daemon_pid = peer.pid;
    wire_set_timeout(client->fd, SO_SNDTIMEO, 0);
    wire_set_timeout(client->fd, SO_RCVTIMEO, 0);
    return 0;
}

static int connect_target(struct control_client *client, struct target *target, struct error *error)
{
    struct control_address address;

    *client = (struct control_client){.fd = -1};
    TRY(find_address(target, &address, error));
    int result = open_socket(client, &address);
    if (result < 0)
        error_set(error, result,
                  "%s: cannot reach the mount's daemon: %s; run this in its network namespace",
                  ESCAPED(target->name), strerror(-result));
    else
        result = greet(client, target, &address, error);
    if (result < 0)
        control_disconnect(client);
    return result;
}

int control_connect(struct control_client *client, const char *path, struct error *error)
{
    return connect_target(client, &(struct target){.fd = -1, .name = path}, error);
}

int control_connect_fd(struct control_client *client, int fd, struct error *error)
{
    client->fd = -1;
    if (fd < 0)
        return error_set(error, -EBADF, "%d is not a file descriptor", fd);
    return connect_target(client, &(struct target){.fd = fd, .name = "the open file"}, error);
}

void control_disconnect(struct control_client *client)
{
    if (client->fd >= 0)
        close(client->fd);
    client->fd = -1;
}

int control_sink_vec(void *context, const void *bytes, size_t length)
{
    if (length == 0)
        return 0;
    void *room = vec_append(context, 1, length);
    if (!room)
        return -ENOMEM;
    memcpy(room, bytes, length);
    return 0;
}

int control_call(struct control_client *client, const struct control_request *request,
                 struct control_reply *reply, struct error *error)
{
    return exchange(client, FRAME_REQUEST, request, reply, error);
}

int control_call_once(const char *path, const struct control_request *request,
                      struct control_reply *reply, struct error *error)
{
    struct control_client client;

    TRY(control_connect(&client, path, error));
    int result = control_call(&client, request, reply, error);
    control_disconnect(&client);
    return result;
}
