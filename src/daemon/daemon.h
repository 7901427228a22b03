/*
 * The daemon: serves one pool to the kernel through FUSE, and to tools through the control channel.
 *
 * Invariants
 *  D1. Whatever the kernel has cached is right until the kernel itself changes it or is told. So
 *      its caches never time out, and a warm stat, listing, open or read costs no request.
 *  D2. The kernel checks modes and ACLs, as it must when opening a file sends no request.
 *  D3. Each entry that the kernel is given is one hold in the file system, until it is forgotten.
 *      With no OPEN and RELEASE, that is what keeps an unlinked file alive.
 *  D4. A thread that serves a request sends no notification that can wait for another request,
 *      unless it has first made sure that another worker is listening.
 *
 * Locking: the workers' and the notifier's mutexes are leaves, never held in a call to another
 * layer. daemon_start, daemon_wait and daemon_stop belong to one thread.
 */
#ifndef ADAPT_DAEMON_H
#define ADAPT_DAEMON_H

#include "service.h"

#define DAEMON_THREADS_MAX 256

/* ---- Options ---- */

struct mount_options {
    const char *pool;
    const char *point;

    uint64_t size; /* of the pool to make if there is none; 0 makes none */
    enum cache_mode cache;
    uint64_t cache_size;  /* 0: no limit of its own */
    unsigned commit_ms;   /* 0: the default */
    unsigned threads;     /* 0: by the number of processors */
    uint64_t small_size;  /* 0: the default */
    bool cache_unmanaged; /* cache_size=kernel */
    bool classes_off;
    bool sans_off;
    bool poll_off;

    unsigned long flags; /* MS_RDONLY and its kin */
    bool allow_other;
    bool auto_unmount;
    bool debug;
    char labels[1024]; /* SELinux's context options, each after a comma, for the kernel */

    /* Receives lines with a syslog priority, from any thread. */
    void (*log)(void *context, int priority, const char *line);
    /* Follows the making of a pool, with the same context. May be NULL. */
    void (*progress)(void *context, uint64_t done, uint64_t total);
    void *log_context;
};

void mount_options_init(struct mount_options *options);
/* Adds a list such as "ro,cache=none". With `sloppy`, unknown options are passed over. */
int mount_options_parse(struct mount_options *options, const char *list, bool sloppy,
                        struct error *error) MUST_CHECK;
const char *cache_mode_name(enum cache_mode mode);

/* ---- Running ---- */

/*
 * Opens the pool, mounts it and starts to serve. For the sake of daemon_absorb_fault, `*out` is the
 * daemon from the start of this call until it is freed, and NULL afterwards.
 */
int daemon_start(const struct mount_options *options, struct daemon **out,
                 struct error *error) MUST_CHECK;
/* One line for the user: what is mounted where, on which medium, and what that promises. */
void daemon_describe(const struct daemon *daemon, char *out, size_t capacity);
/* Returns when the mount has gone, or when `stop_fd` can be read. */
void daemon_wait(struct daemon *daemon, int stop_fd);
/* Writes back and unmounts if that is still to do, closes the pool and frees the daemon. */
int daemon_stop(struct daemon **running, struct error *error) MUST_CHECK;

/* For a SIGBUS handler: see pool_absorb_fault. */
bool daemon_absorb_fault(struct daemon *daemon, const void *address);

/* Changes the generic flags of a mount that exists, for `mount -o remount`. */
int daemon_remount(const struct mount_options *options, struct error *error) MUST_CHECK;

/* ---- The life of the process ---- */

/*
 * Forks before any thread exists. The parent waits, and exits with 0 when the child calls
 * process_ready or else with the child's status. The child gets the descriptor for that call.
 * Inherited descriptors are closed, unless the path `pool` leads through one.
 */
int process_detach(const char *pool, struct error *error) MUST_CHECK;
/* Tells systemd if it asked, and the parent if `parent_fd` is not -1, whose terminal is let go. */
void process_ready(int parent_fd, const char *status);
void process_stopping(void);

#endif
