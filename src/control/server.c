/* The listening socket, and the lives of the sessions. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "control_server.h"

/* So that one user cannot use up the daemon's threads and descriptors. */
#define SESSIONS_PER_GUEST 256
#define ACCEPT_BACK_OFF_US 50000

static int learn_groups(int fd, struct control_peer *peer)
{
    socklen_t size = 0;

    if (getsockopt(fd, SOL_SOCKET, SO_PEERGROUPS, NULL, &size) == 0)
        return 0;
    if (errno != ERANGE)
        return -errno;
    gid_t *groups = malloc(size);
    if (!groups)
        return -ENOMEM;
    peer->groups = groups;
    if (getsockopt(fd, SOL_SOCKET, SO_PEERGROUPS, groups, &size) < 0)
        return -errno;
    peer->group_count = size / sizeof(gid_t);
    return 0;
}

static int learn_peer(int fd, struct control_peer *peer)
{
    struct ucred who;
    socklen_t size = sizeof(who);

    if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &who, &size) < 0)
        return -errno;
    *peer = (struct control_peer){.pid = who.pid,
                                  .uid = who.uid,
                                  .gid = who.gid,
                                  .is_admin = who.uid == 0 || who.uid == geteuid()};
    return learn_groups(fd, peer);
}

static void free_session(struct control_session *session)
{
    free((void *)session->peer.groups);
    free(session);
}

static void reap(struct control_session *session)
{
    if (!session)
        return;
    pthread_join(session->thread, NULL);
    free_session(session);
}

/* Each session joins the one that ended before it, and the server joins the last. */
static void *run_session(void *argument)
{
    struct control_session *session = argument;
    struct control_server *server = session->server;

    session_serve(session);
    pthread_mutex_lock(&server->mutex);
    LIST_REMOVE(session, link);
    close(session->wire.fd);
    struct control_session *earlier = server->ended;
    server->ended = session;
    pthread_cond_signal(&server->emptied);
    pthread_mutex_unlock(&server->mutex);
    reap(earlier);
    return NULL;
}

static bool has_room_for(const struct control_server *server, const struct control_peer *peer)
{
    const struct control_session *session;
    unsigned count = 0;

    if (peer->is_admin)
        return true;
    for (session = LIST_FIRST(&server->sessions); session; session = LIST_NEXT(session, link))
        count += session->peer.uid == peer->uid;
    return count < SESSIONS_PER_GUEST;
}

static int start_session(struct control_server *server, int fd)
{
    struct control_session *session = calloc(1, sizeof(*session));
    if (!session)
        return -ENOMEM;
    session->server = server;
    session->wire.fd = fd;
    int result = learn_peer(fd, &session->peer);

    pthread_mutex_lock(&server->mutex);
    if (result == 0 && !has_room_for(server, &session->peer))
        result = -EUSERS;
    if (result == 0)
        result = thread_start(&session->thread, "session", run_session, session);
    if (result == 0)
        LIST_INSERT_HEAD(&server->sessions, session, link);
    pthread_mutex_unlock(&server->mutex);
    if (result < 0)
        free_session(session);
    return result;
}

static void *run_listener(void *argument)
{
    struct control_server *server = argument;

    while (!__atomic_load_n(&server->stopping, __ATOMIC_ACQUIRE)) {
        int fd = accept4(server->fd, NULL, NULL, SOCK_CLOEXEC);
        if (fd < 0 && errno != EINVAL && errno != EINTR)
            usleep(ACCEPT_BACK_OFF_US); /* out of descriptors or memory, for now */
        if (fd >= 0 && start_session(server, fd) < 0)
            close(fd);
    }
    return NULL;
}

/* The name is random, so that nobody can take it first. */
static int start_listening(struct control_server *server)
{
    uint64_t name[2];
    struct sockaddr_un socket_name;

    TRY(random_bytes(name, sizeof(name)));
    TRY(random_bytes(server->address.ticket, sizeof(server->address.ticket)));
    (void)snprintf(server->address.name, sizeof(server->address.name),
                   "adaptfs-%016" PRIx64 "%016" PRIx64, name[0], name[1]);
    socklen_t length = wire_socket_address(&server->address, &socket_name);
    server->fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (server->fd < 0 || bind(server->fd, (struct sockaddr *)&socket_name, length) < 0 ||
        listen(server->fd, SOMAXCONN) < 0)
        return -errno;
    return thread_start(&server->listener, "control", run_listener, server);
}

static void free_server(struct control_server *server)
{
    if (server->fd >= 0)
        close(server->fd);
    pthread_cond_destroy(&server->emptied);
    pthread_mutex_destroy(&server->mutex);
    free(server);
}

int control_server_start(const struct control_service services[static CONTROL_SERVICES],
                         dev_t device, struct control_server **out)
{
    struct control_server *server = calloc(1, sizeof(*server));
    if (!server)
        return -ENOMEM;
    memcpy(server->services, services, sizeof(server->services));
    server->device = device;
    server->fd = -1;
    pthread_mutex_init(&server->mutex, NULL);
    pthread_cond_init(&server->emptied, NULL);

    int result = start_listening(server);
    if (result < 0)
        free_server(server);
    else
        *out = server;
    return result;
}

const struct control_address *control_server_address(const struct control_server *server)
{
    return &server->address;
}

void control_server_stop(struct control_server *server)
{
    struct control_session *session;

    __atomic_store_n(&server->stopping, true, __ATOMIC_RELEASE);
    shutdown(server->fd, SHUT_RDWR);
    pthread_join(server->listener, NULL);

    pthread_mutex_lock(&server->mutex);
    for (session = LIST_FIRST(&server->sessions); session; session = LIST_NEXT(session, link))
        shutdown(session->wire.fd, SHUT_RDWR);
    while (!LIST_EMPTY(&server->sessions))
        pthread_cond_wait(&server->emptied, &server->mutex);
    pthread_mutex_unlock(&server->mutex);
    reap(server->ended);
    free_server(server);
}
