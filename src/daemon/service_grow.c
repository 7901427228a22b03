/* `adapt-ctl grow`: makes the pool larger while it is mounted. */
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "daemon_state.h"

struct grower {
    struct daemon *daemon;
    pthread_mutex_t mutex; /* one growth at a time */
};

static int grow_start(struct daemon *daemon, void **context, struct error *error)
{
    struct grower *grower = calloc(1, sizeof(*grower));

    if (!grower)
        return error_set(error, -ENOMEM, "cannot start the daemon: out of memory");
    grower->daemon = daemon;
    pthread_mutex_init(&grower->mutex, NULL);
    *context = grower;
    return 0;
}

static void grow_stop(void *context)
{
    struct grower *grower = context;

    pthread_mutex_destroy(&grower->mutex);
    free(grower);
}

static int grow_to(struct daemon *daemon, uint64_t size, uint64_t sizes[static 2],
                   struct error *error)
{
    struct store *store = &daemon->fs->store;

    sizes[0] = sizes[1] = pool_size(store->pool);
    if (size < sizes[0])
        return error_set(error, -EINVAL,
                         "pool %s has %s already, and cannot shrink to %s; give the new total size",
                         ESCAPED(daemon->pool_path), SIZE_TEXT(sizes[0]), SIZE_TEXT(size));
    if (size == sizes[0])
        return 0;
    TRY(store_grow(store, size, error));
    sizes[1] = pool_size(store->pool);
    daemon_log(daemon, LOG_INFO, "grew %s from %s to %s", ESCAPED(daemon->pool_path),
               SIZE_TEXT(sizes[0]), SIZE_TEXT(sizes[1]));
    return 0;
}

static int grow_call(void *context, struct control_session *session,
                     struct control_request *request, struct error *error)
{
    struct grower *grower = context;
    uint64_t size, sizes[2];

    if (request->length != sizeof(size))
        return -EPROTO;
    memcpy(&size, request->bytes, sizeof(size));
    TRY(service_check_may_change(grower->daemon, session, "grow", error));
    pthread_mutex_lock(&grower->mutex);
    int result = grow_to(grower->daemon, size, sizes, error);
    pthread_mutex_unlock(&grower->mutex);
    return result < 0 ? result : control_write(session, sizes, sizeof(sizes));
}

const struct service service_grow = {.start = grow_start, .stop = grow_stop, .call = grow_call};
