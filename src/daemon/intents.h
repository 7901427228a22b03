/*
 * Appends that the library has described before making them through the kernel.
 *
 * The kernel splits a write whose first page it has not cached, and one that bypasses its cache can
 * show zeros to a reader. So the library appends through the cache, and first gives the daemon all
 * the bytes. If only a part of them then arrives, the daemon stores the whole in its place.
 *
 * Locking: one mutex, under which nothing else is locked.
 */
#ifndef ADAPT_INTENTS_H
#define ADAPT_INTENTS_H

#include <pthread.h>
#include <sys/types.h>

#include "fs.h"

#define INTENTS_MAX 256U

/* The next append of one thread. */
struct intent {
    const void *owner;
    pid_t thread;
    snode_id inode;
    size_t length;
    char bytes[];
};

struct intents {
    pthread_mutex_t mutex;
    unsigned count; /* atomic */
    struct intent *waiting[INTENTS_MAX];
};

void intents_init(struct intents *intents);
/* Every owner has been dropped. */
void intents_destroy(struct intents *intents);
/* Replaces the thread's intent with a copy of this one, or with none if its length is 0. */
int intents_set(struct intents *intents, const struct intent *intent, const void *bytes) MUST_CHECK;
/* The thread's intent, for the caller to free, if it begins with these bytes. Otherwise NULL. */
struct intent *intents_take(struct intents *intents, const struct intent *part, const void *bytes);
void intents_drop(struct intents *intents, const void *owner);

#endif
