/* Getting direct access to a mount, and talking to its daemon. */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "client_private.h"

/* The session's descriptor goes this high, away from the numbers that programs count on. */
#define SOCKET_FD_FROM 900

struct found_mount {
    dev_t device;
    uid_t owner;
    char point[PATH_MAX];
    char pool[PATH_MAX];
};

static int match_device(void *context, const struct control_mount *mount)
{
    struct found_mount *found = context;
    if (mount->device != found->device)
        return 0;
    found->owner = mount->owner;
    (void)snprintf(found->point, sizeof(found->point), "%s", mount->point);
    (void)snprintf(found->pool, sizeof(found->pool), "%s", mount->pool);
    return 1;
}

static int find_mount(struct found_mount *found, struct error *error)
{
    if (control_each_mount(match_device, found) <= 0)
        return error_set(error, -EMEDIUMTYPE,
                         "the file is not on an adaptfs mount; `findmnt -t %s` lists those",
                         CONTROL_FS_TYPE);
    if (found->owner != 0 && found->owner != geteuid())
        return error_set(error, -EACCES,
                         "%s was mounted by user %u; direct access needs a mount of root's or your "
                         "own",
                         ESCAPED(found->point), found->owner);
    struct rlimit limit;
    if (getrlimit(RLIMIT_AS, &limit) < 0 || limit.rlim_cur != RLIM_INFINITY)
        return error_set(error, -EOPNOTSUPP,
                         "mapping the pool would use up the process's addresses; lift ulimit -v");
    return 0;
}

static bool socket_is_ours(const struct client *client)
{
    struct stat now;
    return fstat(client->control.fd, &now) == 0 && now.st_dev == client->socket.st_dev &&
           now.st_ino == client->socket.st_ino;
}

static int open_socket(struct client *client, int fd, const char *point, struct error *error)
{
    struct control_client *control = &client->control;
    TRY(fd >= 0 ? control_connect_fd(control, fd, error) : control_connect(control, point, error));
    int high = fcntl(control->fd, F_DUPFD_CLOEXEC, SOCKET_FD_FROM);
    if (high >= 0) {
        close(control->fd);
        control->fd = high;
    }
    if (fstat(control->fd, &client->socket) < 0 || control->device != client->device)
        return error_set(error, -EAGAIN, "%s has just been mounted over; try again",
                         ESCAPED(point));
    return 0;
}

/* `more` bytes follow the body. */
static int exchange(struct client *client, uint32_t operation, const struct direct_request *body,
                    size_t more, struct control_reply *reply)
{
    struct control_request request = {.service = CONTROL_DIRECT,
                                      .operation = operation,
                                      .bytes = body,
                                      .length = sizeof(*body) + more};
    if (body->operation == DIRECT_GROW)
        request.fds[request.fd_count++] = (int)body->first;
    int result = -ECONNRESET;
    if (client_is_usable(client) && socket_is_ours(client))
        result = control_call(&client->control, &request, reply, NULL);
    if (result == -ECONNRESET || result == -EPROTO)
        __atomic_store_n(&client->broken, true, __ATOMIC_RELAXED);
    return result;
}

/* A cancelled thread would leave the session in the middle of a reply, and locked. */
static int lock_session(struct client *client)
{
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    pthread_mutex_lock(&client->mutex);
    return cancel_state;
}

static void unlock_session(struct client *client, int cancel_state)
{
    pthread_mutex_unlock(&client->mutex);
    pthread_setcancelstate(cancel_state, NULL);
}

static int call_daemon(void *context, const struct direct_request *request,
                       struct direct_reply *answer)
{
    struct client *client = context;
    struct control_reply reply = {.buffer = answer, .capacity = sizeof(*answer)};
    int cancel_state = lock_session(client);
    int result = exchange(client, DIRECT_SERVICE_CALL, request, 0, &reply);
    if (result == 0 &&
        (reply.length < offsetof(struct direct_reply, extents) ||
         answer->extent_count > DIRECT_EXTENTS_MAX || reply.length != direct_reply_size(answer)))
        result = -EPROTO;
    if (result == 0 && pool_attach_extend(client->port.pool, answer->pool_size) < 0) {
        __atomic_store_n(&client->broken, true, __ATOMIC_RELAXED);
        result = -ECONNRESET;
    }
    unlock_session(client, cancel_state);
    return result;
}

ssize_t client_read_through(struct client *client, snode_id inode, uint64_t offset, void *out,
                            size_t length)
{
    struct direct_request request = {.inode = inode.v, .first = offset, .count = length};
    struct control_reply reply = {.buffer = out, .capacity = length};
    int cancel_state = lock_session(client);
    int result = exchange(client, DIRECT_SERVICE_READ, &request, 0, &reply);
    unlock_session(client, cancel_state);
    return result < 0 ? result : (ssize_t)reply.length;
}

/* Only the kernel can enforce a limit on the size of files. */
static bool sizes_are_limited(void)
{
    struct rlimit limit;
    return getrlimit(RLIMIT_FSIZE, &limit) < 0 || limit.rlim_cur != RLIM_INFINITY;
}

int client_intend(struct client *client, snode_id inode, const void *bytes, size_t length)
{
    if (length > DIRECT_INTENT_MAX || (length && sizes_are_limited()))
        return -EMSGSIZE;
    struct direct_request *request = malloc(sizeof(*request) + length);
    if (!request)
        return -ENOMEM;
    *request = (struct direct_request){.inode = inode.v, .count = (uint64_t)gettid()};
    memcpy(request + 1, bytes, length);
    int cancel_state = lock_session(client);
    int result =
        exchange(client, DIRECT_SERVICE_INTEND, request, length, &(struct control_reply){0});
    unlock_session(client, cancel_state);
    free(request);
    return result;
}

static bool in_namespace(const char *link, uint64_t theirs)
{
    struct stat status;
    return stat(link, &status) == 0 && status.st_ino == theirs;
}

static int take_welcome(struct client *client, const struct control_reply *reply)
{
    const struct direct_welcome *welcome = reply->buffer;
    if (reply->length != sizeof(*welcome) || reply->fd_count < 2)
        return -EPROTO;
    void *board = mmap(NULL, sizeof(struct direct_board), PROT_READ, MAP_SHARED, reply->fds[0], 0);
    if (board == MAP_FAILED)
        return -errno;
    client->port.board = board;
    client->port.traffic = direct_traffic_map(reply->fds[1]);
    client->shares_namespaces = in_namespace("/proc/self/ns/mnt", welcome->mount_namespace) &&
                                in_namespace("/proc/self/ns/user", welcome->user_namespace);
    if (reply->fd_count > 2)
        view_open(client, reply->fds[2]);
    return 0;
}

static int greet(struct client *client, uint64_t lock, struct error *error)
{
    struct direct_hello hello = {.protocol = DIRECT_PROTOCOL, .client = lock};
    struct direct_welcome welcome;
    struct control_request request = {.service = CONTROL_DIRECT,
                                      .operation = DIRECT_SERVICE_HELLO,
                                      .bytes = &hello,
                                      .length = sizeof(hello),
                                      .fds = {client->port.pool->fd},
                                      .fd_count = 1};
    struct control_reply reply = {.buffer = &welcome, .capacity = sizeof(welcome)};
    TRY(control_call(&client->control, &request, &reply, error));
    int result = take_welcome(client, &reply);
    for (unsigned i = 0; i < reply.fd_count; i++)
        close(reply.fds[i]);
    if (result < 0)
        return error_set(error, result, "cannot share memory with the daemon: %s",
                         strerror(-result));
    return 0;
}

static int connect_to(struct client *client, int fd, const struct found_mount *mount,
                      struct error *error)
{
    uint64_t lock;
    if (pool_attach(mount->pool, &client->port.pool, &lock, error) < 0)
        return -EACCES;
    TRY(open_socket(client, fd, mount->point, error));
    TRY(greet(client, lock, error));
    pool_attach_close_fd(client->port.pool);
    return 0;
}

int client_connect(dev_t device, int fd, struct client **out, struct error *error)
{
    struct found_mount mount = {.device = device};
    TRY(find_mount(&mount, error));
    struct client *client = calloc(1, sizeof(*client));
    if (!client)
        return error_set(error, -ENOMEM, "not enough memory for direct access");
    client->device = device;
    client->control.fd = -1;
    client->port = (struct direct_port){.context = client, .call = call_daemon};
    pthread_mutex_init(&client->mutex, NULL);

    int result = connect_to(client, fd, &mount, error);
    if (result < 0)
        client_disconnect(client);
    else
        *out = client;
    return result;
}

void client_disconnect(struct client *client)
{
    view_close(client);
    /* The lock goes first, so that the daemon can free what was held as soon as it hears. */
    pool_close(client->port.pool);
    if (client->port.board)
        munmap((void *)client->port.board, sizeof(*client->port.board));
    direct_traffic_unmap(client->port.traffic);
    if (socket_is_ours(client))
        control_disconnect(&client->control);
    pthread_mutex_destroy(&client->mutex);
    free(client);
}

/* Writing nothing takes the kernel's lock on the inode, which a write holds from first to last. */
static int drain_kernel(void *fd)
{
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    int result = pwrite(*(int *)fd, "", 0, 0) < 0 ? -errno : 0;
    pthread_setcancelstate(cancel_state, NULL);
    return result;
}

int client_lease(struct direct_file *file, enum lease_kind kind, int fd)
{
    if (kind == LEASE_WRITE && sizes_are_limited())
        return -EPERM;
    return direct_file_lease(file, kind, drain_kernel, &fd);
}

int client_let_grow(struct direct_file *file, int fd)
{
    /* The daemon's probe is a lease of the kernel's kind, whose end would reset all of these. */
    int flags = fcntl(fd, F_GETFL);
    if (flags < 0 || flags & O_ASYNC || fcntl(fd, F_GETLEASE) != F_UNLCK ||
        fcntl(fd, F_GETOWN) != 0 || fcntl(fd, F_GETSIG) != 0)
        return -EUSERS;
    return direct_file_let_grow(file, fd);
}
