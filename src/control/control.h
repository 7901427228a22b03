/*
 * The control channel, by which programs find and talk to the daemon of a mount. It knows nothing
 * of FUSE or of pools.
 *
 * Every file of a mount answers the extended attribute CONTROL_XATTR with the address of the
 * daemon's Unix socket and a ticket. A session is one connection, served by a thread of its own:
 * the client sends a request to a service, and gets back a stream of bytes and then a status.
 * Both directions can carry descriptors.
 *
 * Invariants
 *  C1. The client talks only to a process of the user who made the mount, as the kernel's mount
 *      table names that user, and only if that process says that it serves this very mount.
 *  C2. The server talks only to a client that shows the ticket, which proves that the kernel lets
 *      it into the mount. Services get the client's credentials from the kernel, and decide the
 *      rest themselves.
 *  C3. What arrives is input. The channel bounds its length; services check its contents.
 *
 * Locking: a client belongs to one thread at a time. The calls of one session never overlap; those
 * of different sessions do.
 */
#ifndef ADAPT_CONTROL_H
#define ADAPT_CONTROL_H

#include <sys/types.h>

#include "base.h"

#define CONTROL_XATTR "system.adaptfs.control"
#define CONTROL_FS_TYPE "fuse.adaptfs"
#define CONTROL_FDS_MAX 4
/* The most bytes in one request. Replies have no limit. */
#define CONTROL_REQUEST_MAX (2 * MIB)

/* Each service numbers its own operations. */
enum control_service_id {
    CONTROL_STATS = 1,
    CONTROL_GROW,
    CONTROL_REBALANCE,
    CONTROL_DUMP,
    CONTROL_LIBRARY,
    CONTROL_DIRECT,
    CONTROL_WIPES,
    CONTROL_SERVICES
};

struct control_request {
    enum control_service_id service;
    uint32_t operation;
    const void *bytes; /* on the server, aligned as malloc aligns */
    size_t length;
    /* The sender keeps its own. The server's are closed before it replies. */
    int fds[CONTROL_FDS_MAX];
    unsigned fd_count;
};

/* ---- Finding mounts ---- */

struct control_mount {
    dev_t device;      /* st_dev of its files */
    uid_t owner;       /* who mounted it */
    const char *point; /* where it is mounted */
    const char *root;  /* "/", unless this is a bind mount of a part */
    const char *pool;  /* the pool's path as it was when mounted */
    bool read_only;
};

/*
 * Visits the adaptfs mounts of this process, oldest first, without touching them. Stops at the
 * first nonzero result and returns it. The strings last for the visit.
 */
int control_each_mount(int (*visit)(void *context, const struct control_mount *mount),
                       void *context);

/*
 * The st_dev of an open file, or of the path if `fd` is -1. It sends the daemon no request, so it
 * works on a mount that is dead, damaged or not served yet.
 */
int control_device_of(int fd, const char *path, dev_t *device) MUST_CHECK;

/* ---- The client ---- */

/* The owner may move `fd` to another number. Nothing else is held: closing it ends the session. */
struct control_client {
    int fd;
    dev_t device;
    pid_t daemon_pid;
};

/*
 * Connects to the daemon of the mount that holds the path, or the open file. Gives -EMEDIUMTYPE if
 * that is not on an adaptfs mount, as a pool file is not.
 */
int control_connect(struct control_client *client, const char *path,
                    struct error *error) MUST_CHECK;
int control_connect_fd(struct control_client *client, int fd, struct error *error) MUST_CHECK;
void control_disconnect(struct control_client *client);

/* Where a reply goes. All zeros expects an empty one. */
struct control_reply {
    /* Either a buffer, which gives -EMSGSIZE if it is too small and needs no heap... */
    void *buffer;
    size_t capacity;
    /* ...or a function that takes the stream in pieces of any size. Its error ends the session. */
    int (*sink)(void *context, const void *bytes, size_t length);
    void *context;

    size_t length;            /* bytes received */
    int fds[CONTROL_FDS_MAX]; /* the caller's to close, close-on-exec; none after an error */
    unsigned fd_count;
};

/* A sink that appends to the `struct vec` of bytes given as its context. */
int control_sink_vec(void *context, const void *bytes, size_t length);

/* Returns the service's result, with its message, or -ECONNRESET if the daemon has gone. */
int control_call(struct control_client *client, const struct control_request *request,
                 struct control_reply *reply, struct error *error) MUST_CHECK;

/* Connects, makes one call and disconnects. */
int control_call_once(const char *path, const struct control_request *request,
                      struct control_reply *reply, struct error *error) MUST_CHECK;

/* ---- The server ---- */

struct control_server;
struct control_session;

/* The client, as the kernel saw it when it connected. */
struct control_peer {
    pid_t pid;
    uid_t uid;
    gid_t gid;
    const gid_t *groups;
    size_t group_count;
    bool is_admin; /* root, or the user that the daemon runs as */
};

struct control_service {
    void *context;
    /* May block. The result goes to the client, and with it `error` if it is negative. */
    int (*call)(void *context, struct control_session *session, struct control_request *request,
                struct error *error);
    /* The end of a session that has state in this service, however it came. May be NULL. */
    void (*hang_up)(void *context, struct control_session *session);
};

/* What CONTROL_XATTR holds. */
struct control_address {
    char name[48]; /* of a socket in the abstract namespace */
    uint8_t ticket[16];
};

/* Starts to listen. `services` is indexed by service ID, and is copied. */
int control_server_start(const struct control_service services[static CONTROL_SERVICES],
                         dev_t device, struct control_server **out) MUST_CHECK;
const struct control_address *control_server_address(const struct control_server *server);
/* Hangs up on every client, and waits for the calls that are running. */
void control_server_stop(struct control_server *server);

const struct control_peer *control_peer(const struct control_session *session);

/* A pointer that the service being called keeps on this connection, NULL at first. */
void **control_state(struct control_session *session);

/*
 * Adds to the reply. Sends in large pieces, and then blocks while the client is not reading, so
 * hold no lock. Gives -EPIPE if the client has gone.
 */
int control_write(struct control_session *session, const void *bytes, size_t length) MUST_CHECK;

/* Sends a copy of the descriptor with the status, if that is not negative. */
int control_attach_fd(struct control_session *session, int fd) MUST_CHECK;

/* From now on, control_write on this connection gives up on a client that stalls for this long. */
void control_set_patience(struct control_session *session, unsigned milliseconds);

/*
 * Ends the session if it is waiting for the client, to send or to receive, at or after this time by
 * monotonic_ns. 0 takes the deadline away.
 */
void control_set_deadline(struct control_session *session, uint64_t deadline_ns);

#endif
