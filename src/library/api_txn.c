/* The public API: transactions. */
#include <stdlib.h>

#include "api.h"

/* A second transaction could wait for the keys of the thread's first, for ever. */
static _Thread_local struct channel *thread_channels;

int channel_open(adapt_pool *pool, struct channel **out)
{
    if (!pool)
        return ADAPT_INVALID;
    for (const struct channel *open = thread_channels; open; open = open->next_of_thread)
        if (open->pool == pool)
            return ADAPT_THREAD_BUSY;
    struct channel *channel = malloc(sizeof(*channel));
    if (!channel)
        return ADAPT_NO_MEMORY;
    memset(channel, 0, offsetof(struct channel, session));
    channel->pool = pool;
    channel->outermost.channel = channel;
    channel->innermost = &channel->outermost;
    channel->client.fd = -1;
    engine_session_init(&channel->session, pool->engine, &pool->identity);
    channel->next_of_thread = thread_channels;
    *out = thread_channels = channel;
    return 0;
}

static void forget_views(struct channel *channel)
{
    channel->epoch = 0;
    while (channel->copies.count > 0)
        free(((void **)channel->copies.items)[--channel->copies.count]);
}

void channel_close(struct channel *channel)
{
    struct channel **link = &thread_channels;
    while (*link && *link != channel)
        link = &(*link)->next_of_thread;
    assert(*link && "a transaction must end in the thread that began it");
    *link = channel->next_of_thread;

    if (channel->pool->engine)
        engine_session_end(&channel->session);
    else
        remote_release(channel);
    if (channel->copies.on_heap) {
        forget_views(channel);
        vec_free(&channel->copies);
    }
    free(channel);
}

int pool_call(adapt_pool *pool, enum operation operation, struct call *call)
{
    struct channel *channel;
    TRY(channel_open(pool, &channel));
    int result = channel_call(channel, operation, call);
    channel_close(channel);
    return result;
}

int txn_change(adapt_txn *txn, enum operation operation, struct call *call)
{
    int result = txn_call(txn, operation, call);
    /* Only now, as the input may have been a view. */
    if (result >= 0)
        forget_views(txn->channel);
    return result;
}

static int steer(struct channel *channel, enum operation operation, int64_t number,
                 union answer *answer)
{
    struct call call = {.request.number = (uint64_t)number, .answer = answer};
    return channel_call(channel, operation, &call);
}

int adapt_begin(adapt_pool *pool, unsigned flags, adapt_txn **txn)
{
    struct channel *channel;
    TRY(channel_open(pool, &channel));
    if (pool->flags & ADAPT_OPEN_DURABLE)
        flags |= ADAPT_DURABLE;
    int result = pool->flags & ADAPT_OPEN_READ_ONLY && flags & ADAPT_WRITE
                     ? ADAPT_READ_ONLY
                     : steer(channel, OP_BEGIN, flags, NULL);
    if (result < 0) {
        channel_close(channel);
        return result;
    }
    *txn = &channel->outermost;
    return 0;
}

int adapt_nest(adapt_txn *outer, adapt_txn **txn)
{
    adapt_txn *inner = malloc(sizeof(*inner));
    int result = inner ? txn_call(outer, OP_NEST, &(struct call){0}) : ADAPT_NO_MEMORY;
    if (result < 0) {
        free(inner);
        return result;
    }
    *inner = (adapt_txn){outer->channel, outer};
    *txn = outer->channel->innermost = inner;
    return 0;
}

static int end_nested(struct channel *channel, enum operation operation)
{
    adapt_txn *inner = channel->innermost;
    int result = steer(channel, operation, 0, NULL);
    if (result < 0 || operation == OP_ABORT)
        forget_views(channel);
    channel->innermost = inner->outer;
    free(inner);
    return result;
}

static void abort_inside(adapt_txn *txn)
{
    while (txn->channel->innermost != txn)
        (void)end_nested(txn->channel, OP_ABORT);
}

static int end(adapt_txn *txn, enum operation operation)
{
    if (!txn)
        return ADAPT_INVALID;
    struct channel *channel = txn->channel;
    abort_inside(txn);
    if (txn->outer)
        return end_nested(channel, operation);
    int result = steer(channel, operation, 0, NULL);
    channel_close(channel);
    return result;
}

int adapt_commit(adapt_txn *txn)
{
    return end(txn, OP_COMMIT);
}

void adapt_abort(adapt_txn *txn)
{
    (void)end(txn, OP_ABORT);
}

int adapt_again(adapt_txn *txn, int *result)
{
    if (txn->outer) {
        int ended = end(txn, *result < 0 ? OP_ABORT : OP_COMMIT);
        *result = ended < 0 ? ended : *result;
        return 0;
    }
    struct channel *channel = txn->channel;
    union answer answer;
    abort_inside(txn);
    int again = steer(channel, OP_AGAIN, *result, &answer);
    if (again > 0) {
        forget_views(channel);
        return 1;
    }
    *result = again < 0 ? again : (int)answer.number;
    channel_close(channel);
    return 0;
}

int adapt_run(adapt_pool *pool, unsigned flags, adapt_body *body, void *context)
{
    adapt_txn *txn;
    TRY(adapt_begin(pool, flags, &txn));
    int result;
    do
        result = body(txn, context);
    while (adapt_again(txn, &result));
    return result;
}

int adapt_validate(adapt_txn *txn)
{
    return txn_call(txn, OP_VALIDATE, &(struct call){0});
}

int adapt_fail(adapt_txn *txn, int error)
{
    return txn_call(txn, OP_FAIL, &(struct call){.request.number = (uint64_t)error});
}

uint64_t adapt_epoch(adapt_txn *txn)
{
    struct channel *channel = txn->channel;
    if (channel->epoch == 0)
        channel->epoch = __atomic_add_fetch(&channel->pool->epochs, 1, __ATOMIC_RELAXED);
    return channel->epoch;
}
