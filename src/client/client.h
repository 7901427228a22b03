/*
 * A process's direct access to one mount: its session with the daemon, its mapping of the pool, and
 * look-ups by whole path. libadapt's files (adapt/file.h) and adapt-run are both built on this.
 *
 * Invariants
 *  K1. The pool is opened only for a daemon that runs as root or as this user, since a daemon tells
 *      its client which file to open and where to store.
 *  K2. The client's lock on the pool lasts exactly as long as its mapping, which no child inherits.
 *  K3. The program may close any descriptor. The only one kept is the session's, and it is verified
 *      before each use.
 *  K4. A look-up gives the kernel's answer or -EAGAIN.
 *
 * Locking: a mutex lets one thread at a time talk to the daemon. Look-ups take none.
 */
#ifndef ADAPT_CLIENT_H
#define ADAPT_CLIENT_H

#include <limits.h>

#include "control.h"
#include "direct.h"

struct client {
    struct direct_port port;
    dev_t device;
    bool broken; /* atomic: the session has ended */

    pthread_mutex_t mutex;
    struct control_client control;
    struct stat socket; /* what `control.fd` must be */

    bool shares_namespaces; /* with the daemon, whose view of mounts and users then holds here */
    struct fs *view;        /* the pool's metadata, for reading; NULL on `file` */
};

/*
 * `fd` is an open file of the mount, or -1 to go by its mount point. Gives -EMEDIUMTYPE if the
 * device is no adaptfs mount, -EACCES without the right, and -EOPNOTSUPP if the mount offers none.
 */
int client_connect(dev_t device, int fd, struct client **out, struct error *error) MUST_CHECK;
/* Its files have been destroyed, and its regions unmapped. */
void client_disconnect(struct client *client);

static inline bool client_is_usable(const struct client *client)
{
    return !__atomic_load_n(&client->broken, __ATOMIC_RELAXED) &&
           direct_owner_lives(client->port.board);
}

/* direct_file_lease for a file that is open as `fd`, and for writing if the lease is. */
int client_lease(struct direct_file *file, enum lease_kind kind, int fd) MUST_CHECK;
/* direct_file_let_grow. No other process may hold the description of `fd` and be able to read it.
 */
int client_let_grow(struct direct_file *file, int fd) MUST_CHECK;

/* Has the daemon read, up to DIRECT_SERVICE_READ_MAX. Sees no half of a write. */
ssize_t client_read_through(struct client *client, snode_id inode, uint64_t offset, void *out,
                            size_t length) MUST_CHECK;

/*
 * Tells the daemon what this thread is about to append through the kernel's cache, so that the
 * write arrives whole or gives DIRECT_STORED_WHOLE. A length of 0 takes that back.
 */
int client_intend(struct client *client, snode_id inode, const void *bytes,
                  size_t length) MUST_CHECK;

/* ---- Answering from the pool's metadata ---- */

/* Where the mount is, if every path below that place leads into it. */
struct client_place {
    char point[PATH_MAX];
    size_t length;
    bool read_only;
};

/* -EAGAIN if the mount is in several places, is only a part, or has another below it. */
int client_find_place(const struct client *client, struct client_place *place) MUST_CHECK;

struct client_query {
    snode_id directory;
    const char *path; /* relative to it */
    uid_t uid;
    bool follow; /* a symbolic link at the end */
};

/* 0, -ENOENT or -EAGAIN. */
int client_look_up(struct client *client, const struct client_query *query, struct stat *status,
                   struct fs_attr *attr) MUST_CHECK;
/*
 * Reads a file that is open, with no lease; with `out` NULL, only says how much there is to read.
 * -EBUSY if it has a write lease, and -EAGAIN in any other doubt.
 */
ssize_t client_glance(struct client *client, snode_id inode, uint64_t offset, void *out,
                      size_t length) MUST_CHECK;
/* fstat under a write lease, which would otherwise cost a request. 0 or -EAGAIN. */
int client_describe(struct client *client, struct direct_file *file,
                    struct stat *status) MUST_CHECK;

#endif
