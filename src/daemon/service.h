/*
 * What a control service sees of the daemon. A service is one file, service_NAME.c, and one row of
 * the table in services.c. It needs no FUSE header.
 */
#ifndef ADAPT_SERVICE_H
#define ADAPT_SERVICE_H

#include "control.h"
#include "fs.h"

struct daemon;

struct service {
    /*
     * Runs before the first request from the kernel, and gives the context of the other calls. If
     * it is NULL, their context is the `struct daemon`.
     */
    int (*start)(struct daemon *daemon, void **context, struct error *error);
    /* Runs after the last request and the last session, with the pool still open. May be NULL. */
    void (*stop)(void *context);
    /* As in `struct control_service`. */
    int (*call)(void *context, struct control_session *session, struct control_request *request,
                struct error *error);
    void (*hang_up)(void *context, struct control_session *session);
    /* Reports counters for `adapt-ctl stats`, by name within the service's group. May be NULL. */
    void (*count)(void *context, void (*emit)(void *sink, const char *name, uint64_t value),
                  void *sink);
};

extern const struct service service_stats, service_grow, service_rebalance, service_wipes,
    service_dump, service_library, service_direct;

/* Refuses, naming `verb`, unless the client is the mount's owner or root and the pool is writable.
 */
int service_check_may_change(struct daemon *daemon, const struct control_session *session,
                             const char *verb, struct error *error) MUST_CHECK;

enum cache_mode {
    CACHE_THROUGH,
    CACHE_BACK,
    CACHE_NONE,
};

struct fs *daemon_fs(struct daemon *daemon);
enum cache_mode daemon_cache_mode(const struct daemon *daemon);
bool daemon_read_only(const struct daemon *daemon);
/* The context of another service, or NULL if that has not started. */
void *daemon_service(struct daemon *daemon, enum control_service_id id);

/*
 * Tell the kernel that what it has cached is stale. An inode that it does not know is no error.
 *
 * Dropping attributes never waits, and is allowed anywhere. Dropping pages (and the attributes with
 * them; a length of 0 reaches the end) or an entry waits for requests in flight, so it is for
 * threads that serve no request from the kernel and hold no lock that one needs.
 */
int daemon_drop_attributes(struct daemon *daemon, snode_id inode);
int daemon_drop_pages(struct daemon *daemon, snode_id inode, uint64_t offset, uint64_t length);
/* Raises the kernel's size to cover the byte, and waits for its page's lock. Changes no page. */
void daemon_touch_byte(struct daemon *daemon, snode_id inode, uint64_t offset);
int daemon_drop_entry(struct daemon *daemon, snode_id parent, const char *name, size_t length);

/* Has the notifier thread drop all of an inode's pages soon. Allowed anywhere. */
int daemon_drop_pages_later(struct daemon *daemon, snode_id inode);

/*
 * How a service that lets others change files behind the kernel's back keeps the mount coherent.
 * Set in `start`. The calls come from the threads that serve the kernel.
 */
enum inode_use {
    USE_ATTRIBUTES, /* the reply shows the size or the times */
    USE_READ,       /* READ, LSEEK, FSYNC, the source of a copy */
    USE_WRITE,      /* WRITE, SETATTR, FALLOCATE, flags, ACLs, the destination of a copy */
    USE_MARK,       /* chattr +s */
};

struct inode_guard {
    void *context;
    /* Before the call into fs. May block briefly. An error fails the request, with no `leave`. */
    int (*enter)(void *context, snode_id inode, enum inode_use use);
    /* After the reply. */
    void (*leave)(void *context, snode_id inode, enum inode_use use);
    /*
     * Whether the kernel must not cache this inode's attributes. Asked after they were read, for
     * every reply that carries them; LOOKUP, LINK and READDIRPLUS learn the inode too late for
     * `enter`.
     */
    bool (*is_volatile)(void *context, snode_id inode);
};

void daemon_set_guard(struct daemon *daemon, const struct inode_guard *guard);

#endif
