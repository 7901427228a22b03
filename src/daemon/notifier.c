/* Telling the kernel that what it has cached is stale, at once or from a thread of its own (D4). */
#include <linux/fuse.h>
#include <stdlib.h>
#include <sys/uio.h>

#include "handlers.h"

struct notifier {
    pthread_t thread;
    pthread_mutex_t mutex; /* guards the rest */
    pthread_cond_t wanted;
    struct vec pending; /* struct errand */
    bool stopping;
};

/* The kernel may not know the inode, or may have let go of the whole mount. */
static int outcome(int result)
{
    return result == -ENOENT || result == -ENODEV || result == -ENOTCONN ? 0 : result;
}

int daemon_drop_attributes(struct daemon *daemon, snode_id inode)
{
    return outcome(fuse_lowlevel_notify_inval_inode(daemon->session, inode.v, -1, 0));
}

int daemon_drop_pages(struct daemon *daemon, snode_id inode, uint64_t offset, uint64_t length)
{
    refills_begin_drop(&daemon->refills, inode);
    int result =
        fuse_lowlevel_notify_inval_inode(daemon->session, inode.v, (off_t)offset, (off_t)length);
    refills_end_drop(&daemon->refills, inode);
    return outcome(result);
}

/*
 * Only storing to its cache raises the kernel's size unasked, and it does so before it copies. The
 * byte to store is at no address, so the copy fails and the cache stays as it was.
 */
void daemon_touch_byte(struct daemon *daemon, snode_id inode, uint64_t offset)
{
    struct fuse_notify_store_out store = {.nodeid = inode.v, .offset = offset, .size = 1};
    struct fuse_out_header header = {.len = sizeof(header) + sizeof(store) + store.size,
                                     .error = FUSE_NOTIFY_STORE};
    struct iovec parts[] = {{&header, sizeof(header)}, {&store, sizeof(store)}, {NULL, store.size}};
    (void)!writev(fuse_session_fd(daemon->session), parts, COUNT_OF(parts));
}

int daemon_drop_entry(struct daemon *daemon, snode_id parent, const char *name, size_t length)
{
    char terminated[FS_NAME_MAX + 1] = {0}; /* libfuse sends the byte after the name too */

    if (length > FS_NAME_MAX)
        return -ENAMETOOLONG;
    __builtin_memcpy(terminated, name, length);
    return outcome(fuse_lowlevel_notify_inval_entry(daemon->session, parent.v, terminated, length));
}

int notifier_send(struct daemon *daemon, const struct errand *errand)
{
    struct notifier *notifier = daemon->notifier;
    int result = -ESHUTDOWN;

    pthread_mutex_lock(&notifier->mutex);
    if (!notifier->stopping) {
        struct errand *slot = vec_append(&notifier->pending, sizeof(*slot), 1);
        if (slot)
            *slot = *errand;
        result = slot ? 0 : -ENOMEM;
    }
    pthread_cond_signal(&notifier->wanted);
    pthread_mutex_unlock(&notifier->mutex);
    return result;
}

static void drop_all_pages(struct daemon *daemon, const struct errand *errand)
{
    daemon_drop_pages(daemon, errand->inode, 0, 0);
}

int daemon_drop_pages_later(struct daemon *daemon, snode_id inode)
{
    return notifier_send(daemon, &(struct errand){.run = drop_all_pages, .inode = inode});
}

/* False when it is time to stop, which is only once no request is left unanswered. */
static bool take_batch(struct notifier *notifier, struct vec *batch)
{
    pthread_mutex_lock(&notifier->mutex);
    while (!notifier->stopping && notifier->pending.count == 0)
        pthread_cond_wait(&notifier->wanted, &notifier->mutex);
    *batch = notifier->pending;
    notifier->pending = (struct vec){0};
    pthread_mutex_unlock(&notifier->mutex);
    return batch->count > 0;
}

static void run_errand(struct daemon *daemon, const struct errand *errand)
{
    struct request answered = {.daemon = daemon, .fd = errand->fd};

    /* The shim sends a reply to the descriptor of its thread's request. */
    pthread_setspecific(daemon->request_key, errand->req ? &answered : NULL);
    errand->run(daemon, errand);
    pthread_setspecific(daemon->request_key, NULL);
}

static void *run_notifier(void *argument)
{
    struct daemon *daemon = argument;
    struct vec batch;

    while (take_batch(daemon->notifier, &batch)) {
        const struct errand *errands = batch.items;
        for (size_t i = 0; i < batch.count; i++)
            run_errand(daemon, &errands[i]);
        vec_free(&batch);
    }
    return NULL;
}

int notifier_start(struct daemon *daemon)
{
    struct notifier *notifier = calloc(1, sizeof(*notifier));

    if (!notifier)
        return -ENOMEM;
    pthread_mutex_init(&notifier->mutex, NULL);
    pthread_cond_init(&notifier->wanted, NULL);
    daemon->notifier = notifier;
    int result = thread_start(&notifier->thread, "notifier", run_notifier, daemon);
    if (result < 0)
        notifier_free(daemon);
    return result;
}

void notifier_stop(struct daemon *daemon)
{
    struct notifier *notifier = daemon->notifier;

    if (!notifier)
        return;
    pthread_mutex_lock(&notifier->mutex);
    notifier->stopping = true;
    pthread_cond_signal(&notifier->wanted);
    pthread_mutex_unlock(&notifier->mutex);
    pthread_join(notifier->thread, NULL);
}

void notifier_free(struct daemon *daemon)
{
    struct notifier *notifier = daemon->notifier;

    if (!notifier)
        return;
    vec_free(&notifier->pending);
    pthread_cond_destroy(&notifier->wanted);
    pthread_mutex_destroy(&notifier->mutex);
    free(notifier);
    daemon->notifier = NULL;
}
