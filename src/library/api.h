/* What the files of the public API share. */
#ifndef ADAPT_API_H
#define ADAPT_API_H

#include <pthread.h>

#include "engine.h"

/* A mount's daemon, and the connections to it that no transaction is using. */
struct remote {
    char *point;
    dev_t device;
    pid_t daemon_pid;
    bool has_written; /* atomic */
    pthread_mutex_t mutex;
    struct vec idle; /* struct control_client */
};

struct adapt_pool {
    struct engine *engine; /* NULL if the pool is mounted */
    struct fs *owned;
    struct identity identity;
    struct vec groups; /* gid_t */
    struct remote remote;
    uint32_t flags;
    uint64_t epochs; /* atomic */
};

struct adapt_txn {
    struct channel *channel;
    adapt_txn *outer;
};

/* One thread's way to a pool, for one transaction or one call outside any. */
struct channel {
    adapt_pool *pool;
    struct channel *next_of_thread;
    adapt_txn outermost;
    adapt_txn *innermost;
    uint64_t epoch;    /* 0 until somebody asks */
    struct vec copies; /* void *: views that are not in the pool */

    struct control_client client;
    struct vec wire; /* bytes */
    int lost;        /* why the connection ended */

    struct engine_session session;
};

int channel_open(adapt_pool *pool, struct channel **out) MUST_CHECK;
void channel_close(struct channel *channel);

/* A call outside any transaction. */
int pool_call(adapt_pool *pool, enum operation operation, struct call *call) MUST_CHECK;

int remote_open(struct remote *remote, const char *path, struct error *error) MUST_CHECK;
void remote_close(struct remote *remote);
int remote_call(struct channel *channel, enum operation operation, struct call *call) MUST_CHECK;
/* Returns the channel's connection, if it has one, to the idle ones. */
void remote_release(struct channel *channel);

static inline int channel_call(struct channel *channel, enum operation operation, struct call *call)
{
    return channel->pool->engine ? engine_call(&channel->session, operation, call)
                                 : remote_call(channel, operation, call);
}

static inline int txn_call(adapt_txn *txn, enum operation operation, struct call *call)
{
    if (!txn || txn != txn->channel->innermost)
        return ADAPT_INVALID;
    return channel_call(txn->channel, operation, call);
}

/* txn_call for a change, which ends the life of views. */
int txn_change(adapt_txn *txn, enum operation operation, struct call *call) MUST_CHECK;

#endif
