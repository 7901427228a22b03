/* The client's side of a mounted pool: connections to its daemon, and calls over them. */
#include <stdio.h>
#include <stdlib.h>

#include "api.h"

#define INPUT_PIECE_MAX (CONTROL_REQUEST_MAX - sizeof(struct request))

static void keep_idle(struct remote *remote, struct control_client *client)
{
    pthread_mutex_lock(&remote->mutex);
    struct control_client *slot = vec_append(&remote->idle, sizeof(*client), 1);
    if (slot)
        *slot = *client;
    pthread_mutex_unlock(&remote->mutex);
    if (!slot)
        control_disconnect(client);
    client->fd = -1;
}

/* A descriptor would keep the mount busy, and the caller's directory may be renamed. */
static int note_point(void *context, const struct control_mount *mount)
{
    struct remote *remote = context;
    struct stat status;
    if (mount->device != remote->device || stat(mount->point, &status) < 0 ||
        status.st_dev != remote->device)
        return 0;
    remote->point = strdup(mount->point);
    return remote->point ? 1 : ADAPT_NO_MEMORY;
}

int remote_open(struct remote *remote, const char *path, struct error *error)
{
    struct control_client client;
    TRY(control_connect(&client, path, error));
    *remote = (struct remote){.device = client.device, .daemon_pid = client.daemon_pid};
    int result = control_each_mount(note_point, remote);
    if (result <= 0) {
        control_disconnect(&client);
        return error_set(error, result < 0 ? result : ADAPT_NOT_FOUND,
                         "cannot find where '%s' is mounted; give the mount point", ESCAPED(path));
    }
    pthread_mutex_init(&remote->mutex, NULL);
    keep_idle(remote, &client);
    return 0;
}

void remote_close(struct remote *remote)
{
    for (size_t i = 0; i < remote->idle.count; i++)
        control_disconnect((struct control_client *)remote->idle.items + i);
    vec_free(&remote->idle);
    pthread_mutex_destroy(&remote->mutex);
    free(remote->point);
}

/* Another daemon at the same place may be serving another pool. */
static int connect_again(const struct remote *remote, struct control_client *client)
{
    int result = control_connect(client, remote->point, NULL);
    if (result == 0 && client->daemon_pid == remote->daemon_pid && client->device == remote->device)
        return 0;
    if (result == 0)
        control_disconnect(client);
    client->fd = -1;
    return result == -EMFILE || result == -ENOMEM ? result : ADAPT_DISCONNECTED;
}

static int take_connection(struct remote *remote, struct control_client *client)
{
    pthread_mutex_lock(&remote->mutex);
    if (remote->idle.count > 0)
        *client = ((struct control_client *)remote->idle.items)[--remote->idle.count];
    pthread_mutex_unlock(&remote->mutex);
    return client->fd >= 0 ? 0 : connect_again(remote, client);
}

void remote_release(struct channel *channel)
{
    if (channel->client.fd >= 0)
        keep_idle(&channel->pool->remote, &channel->client);
    vec_free(&channel->wire);
}

/* The daemon ends a transaction that overstays by hanging up, so see whether it is still there. */
static int lose_connection(struct channel *channel, int cause)
{
    control_disconnect(&channel->client);
    channel->client.fd = -1;
    if (cause == ADAPT_NO_MEMORY || cause == -ENOSYS || cause == -EPROTO)
        return channel->lost = cause;
    bool is_there = connect_again(&channel->pool->remote, &channel->client) == 0;
    return channel->lost = is_there ? ADAPT_EXPIRED : ADAPT_DISCONNECTED;
}

static int send_piece(struct channel *channel, enum operation operation, const struct call *call,
                      adapt_bytes piece, struct vec *reply)
{
    channel->wire.count = reply->count = 0;
    TRY(control_sink_vec(&channel->wire, &call->request, sizeof(call->request)));
    if (piece.size > 0)
        TRY(control_sink_vec(&channel->wire, piece.data, piece.size));
    struct control_request request = {.service = CONTROL_LIBRARY,
                                      .operation = operation,
                                      .bytes = channel->wire.items,
                                      .length = channel->wire.count};
    TRY(control_call(&channel->client, &request,
                     &(struct control_reply){.sink = control_sink_vec, .context = reply}, NULL));
    return reply->count < sizeof(struct reply_tail) ? -EPROTO : 0;
}

static int exchange(struct channel *channel, enum operation operation, struct call *call,
                    struct vec *reply)
{
    struct reply_tail tail;
    for (adapt_bytes rest = call->input;;) {
        bool is_last = rest.size <= INPUT_PIECE_MAX;
        adapt_bytes piece = adapt_bytes_of(rest.data, MIN(rest.size, INPUT_PIECE_MAX));
        int result = send_piece(channel, is_last ? operation : OP_STAGE, call, piece, reply);
        if (result < 0)
            return lose_connection(channel, result);
        reply->count -= sizeof(tail);
        memcpy(&tail, (uint8_t *)reply->items + reply->count, sizeof(tail));
        if (is_last || tail.result < 0)
            break;
        rest = adapt_bytes_of((const uint8_t *)rest.data + piece.size, rest.size - piece.size);
    }
    if (call->buffer && reply->count > call->request.size)
        return lose_connection(channel, -EPROTO);
    if (call->buffer)
        memcpy(call->buffer, reply->items, reply->count);
    call->output = adapt_bytes_of(call->buffer ? call->buffer : reply->items, reply->count);
    if (call->answer)
        *call->answer = tail.answer;
    return (int)tail.result;
}

int remote_call(struct channel *channel, enum operation operation, struct call *call)
{
    struct remote *remote = &channel->pool->remote;
    if (channel->lost)
        return channel->lost;
    if (channel->client.fd < 0)
        TRY(take_connection(remote, &channel->client));
    if (operation == OP_BEGIN && call->request.number & ADAPT_WRITE)
        __atomic_store_n(&remote->has_written, true, __ATOMIC_RELAXED);
    struct vec scratch = {0};
    int result = exchange(channel, operation, call, call->heap ? call->heap : &scratch);
    vec_free(&scratch);
    return result;
}
