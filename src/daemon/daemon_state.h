/* What the daemon's own files share. */
#ifndef ADAPT_DAEMON_STATE_H
#define ADAPT_DAEMON_STATE_H

#include <limits.h>
#include <pthread.h>

#include "cache.h"
#include "daemon.h"
#include "meter.h"
#include "refills.h"

struct fuse_session;
struct notifier;
struct workers;

struct guardian {
    pid_t pid; /* 0 if there is none */
    int socket;
};

struct daemon {
    struct mount_options options;
    char pool_path[PATH_MAX]; /* absolute, as is the next */
    char point[PATH_MAX];
    struct fs *fs;
    struct cache *cache; /* NULL unless the pool's memory is managed */
    bool made_pool;
    uint64_t started_ns;

    struct fuse_session *session;
    dev_t device;
    pthread_key_t request_key; /* each serving thread's `struct request` */
    int ended_fd;              /* an eventfd, readable once the kernel has let go */
    bool maps_direct_files;    /* the kernel allows shared mappings under cache=none */

    struct guardian guardian;
    struct workers *workers;
    struct notifier *notifier;
    struct control_server *control;
    struct control_address address;   /* of `control`, and kept after it has stopped */
    void *services[CONTROL_SERVICES]; /* the contexts of those that have started */
    struct inode_guard guard;
    struct refills refills;
    unsigned mendings; /* the threads of mending.c; atomic */
    /* By inode, the appends that spoil the kernel's cache; atomic. */
    struct append_turns {
        uint64_t begun, ended;
    } append_turns[64];
};

void daemon_log(const struct daemon *daemon, int priority, const char *format, ...)
    PRINTF_LIKE(3, 4);

/* ---- mount_point.c ---- */

/* Resolves the path, clears a dead adaptfs mount from it, and checks that it can be mounted on. */
int mount_point_prepare(const char *path, char out[static PATH_MAX], struct error *error);

/* ---- mount.c ---- */

/* Says why this process could not use FUSE, before anything is changed. */
int mount_check_access(const struct mount_options *options, struct error *error);
/* Mounts, with no request answered yet. */
int mount_attach(struct daemon *daemon, struct error *error);
/* After INIT: lets the kernel read ahead and cache as much for this mount as for a disk. */
void mount_tune(const struct daemon *daemon);
bool mount_is_connected(const struct daemon *daemon);
/* Has the kernel write its dirty pages back, which needs the workers. */
void mount_write_back(struct daemon *daemon);
/* Unmounts if the mount is still there, and ends the session. */
void mount_detach(struct daemon *daemon);

/* ---- guardian.c ---- */

/* Forks, so it comes before the pool is open. The calling thread must outlive the mount. */
int guardian_start(struct guardian *guardian);
/* After mounting. Without a way to abort the connection, the guardian is sent away. */
void guardian_arm(struct daemon *daemon);
void guardian_stop(struct guardian *guardian);

/* ---- workers.c ---- */

/* Answers the kernel's INIT on the calling thread. */
int workers_greet(struct daemon *daemon, struct error *error);
int workers_start(struct daemon *daemon);
void workers_stop(struct daemon *daemon);
void workers_free(struct daemon *daemon);

struct worker_counters {
    uint64_t limit;
    uint64_t started;
    uint64_t polled;     /* requests found without sleeping */
    uint64_t slept;      /* requests that had to wake a worker */
    uint64_t hand_overs; /* times that one more worker was called in */
};

/* Adds up all workers' meters into `sum`, which starts as zeros. */
void workers_measure(struct daemon *daemon, struct meter *sum, struct worker_counters *counters);
/* The requests with this opcode that have arrived so far. */
uint64_t workers_count(struct daemon *daemon, unsigned opcode);

/* ---- caching.c ---- */

int caching_start(struct daemon *daemon, struct error *error);
/* After an attempt to set an extended attribute, or with a NULL value to remove one. */
void caching_note_xattr(struct daemon *daemon, snode_id inode, const char *name, const void *value,
                        size_t size);

/* ---- notifier.c ---- */

int notifier_start(struct daemon *daemon);
/* Finishes the errands that it has, so the workers must still run. Later ones are refused. */
void notifier_stop(struct daemon *daemon);
void notifier_free(struct daemon *daemon);

/* ---- services.c ---- */

int services_start(struct daemon *daemon, struct error *error);
int services_listen(struct daemon *daemon, struct error *error);
/* Ends the sessions, whose calls may be waiting for the workers. */
void services_hang_up(struct daemon *daemon);
void services_stop(struct daemon *daemon);
/* The service with this ID and its name, or NULL. */
const struct service *services_find(enum control_service_id id, const char **name);

#endif
