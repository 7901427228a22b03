/*
 * Giving space back: deleting inodes and freeing truncated ranges, in bounded steps. The thread
 * that causes the work also does it, so a deleter cannot outrun the deleting. A background thread
 * exists only to finish what the pool's last owner left.
 */
#include "fs_inode.h"

#define EDGES_PER_STEP 32
#define OUR_REASONS (TODO_ORPHAN | TODO_DELETE | TODO_TRUNCATE)

static void count_if_committed(void *context, uint64_t value, bool committed)
{
    struct fs *fs = context;
    if (committed)
        FS_COUNT(fs, inodes_freed, value);
}

/* Gives 0 when the inode is gone, or must wait for a hold, a pin or a lease. */
static int delete_step(struct fs *fs, struct tx *tx, const struct inode *inode)
{
    snode_id id = inode->snode.id;
    int more = inode_type(inode) == S_IFREG ? data_clear(fs->data, tx, id) : 0;
    if (more == -ETXTBSY)
        return todo_add(fs->graph, tx, id, TODO_ORPHAN);
    if (more == 0)
        more = snode_strip(fs->graph, tx, id, EDGES_PER_STEP);
    TRY(more);
    if (more) {
        TRY(todo_add(fs->graph, tx, id, TODO_DELETE));
        return STEP_AGAIN;
    }
    int result = snode_delete(fs->graph, tx, id);
    if (result == -ENOTEMPTY || result == -EBUSY)
        return tx_damage(tx, inode->snode.at, "inode",
                         "it has nodes or edges that nothing reaches");
    TRY(result);
    TRY(holds_cancel_wait(fs, tx, id));
    return tx_defer(tx, count_if_committed, fs, 1);
}

int inode_drop_link(struct fs *fs, struct tx *tx, struct inode *inode, struct timespec now)
{
    inode->record.links = inode_is_directory(inode) ? 0 : inode->record.links - 1;
    TRY(inode_store_changed(tx, inode, now));
    if (inode->record.links > 0)
        return 0;
    if (holds_await(fs, inode->snode.id))
        return todo_add(fs->graph, tx, inode->snode.id, TODO_ORPHAN);
    int result = delete_step(fs, tx, inode);
    return result == STEP_AGAIN ? STEP_WORK_LEFT : result;
}

int inode_note_trim(struct fs *fs, struct tx *tx, snode_id inode, int result)
{
    if (result == DATA_TRIM)
        TRY(todo_add(fs->graph, tx, inode, TODO_TRUNCATE));
    return result;
}

/* Decides afresh each time, as the number may have passed to another inode since the last step. */
static int reap_step(struct fs *fs, struct tx *tx, snode_id id)
{
    struct inode inode;
    TRY(inode_load_any(fs, tx, id, &inode));
    tx_use_reserve(tx);
    unsigned todo = inode.snode.head.todo;
    if (inode.record.links > 0)
        TRY(holds_cancel_wait(fs, tx, id));
    else if ((todo & TODO_DELETE) || !holds_await(fs, id))
        return delete_step(fs, tx, &inode);
    if (!(todo & TODO_TRUNCATE))
        return 0;
    int result = data_trim(fs->data, tx, id);
    return result == 0 ? todo_remove(fs->graph, tx, id, TODO_TRUNCATE) : result;
}

/* Goes on past an inode that fails, and gives the first error. */
static int reap_each(struct fs *fs, const snode_id *ids, size_t count)
{
    struct fs_private *private = fs->private;
    int first_error = 0;
    TRY(fs_writable(fs));
    pthread_rwlock_rdlock(&private->reaping);
    for (size_t i = 0; i < count; i++) {
        int result = STEP_AGAIN;
        while (result > 0 && !__atomic_load_n(&private->stopping, __ATOMIC_RELAXED))
            result = TX_WRITE(fs->store.journal, tx, reap_step(fs, tx, ids[i]));
        if (result < 0 && result != -ESTALE && first_error == 0)
            first_error = result;
    }
    if (count > 0)
        __atomic_fetch_add(&private->reaps, 1, __ATOMIC_RELAXED);
    pthread_rwlock_unlock(&private->reaping);
    return first_error;
}

int fs_reap(struct fs *fs, snode_id inode)
{
    return reap_each(fs, &inode, 1);
}

int fs_finish(struct fs *fs, snode_id inode, int result)
{
    /* The change has committed, so it stands even if its space must wait for a later try. */
    if (result == STEP_WORK_LEFT)
        (void)fs_reap(fs, inode);
    return MIN(result, 0);
}

bool reapers_await(struct fs *fs, uint64_t *seen)
{
    pthread_rwlock_wrlock(&fs->private->reaping);
    uint64_t before = *seen;
    *seen = __atomic_load_n(&fs->private->reaps, __ATOMIC_RELAXED);
    pthread_rwlock_unlock(&fs->private->reaping);
    return *seen != before;
}

static int reap_all(struct fs *fs)
{
    struct vec ids = {0};
    uint64_t reaps = 0;
    int result = todo_gather(fs->graph, OUR_REASONS, &ids);
    int reaped = reap_each(fs, ids.items, ids.count);
    vec_free(&ids);
    (void)reapers_await(fs, &reaps);
    return result < 0 ? result : reaped;
}

int fs_settle(struct fs *fs)
{
    TRY(fs_writable(fs));
    int reaped = reap_all(fs);
    int wiped = store_finish_wipes(&fs->store);
    return reaped < 0 ? reaped : wiped;
}

static void *recover(void *context)
{
    struct fs *fs = context;
    int result = reap_all(fs);
    if (result < 0)
        pool_log(fs->store.pool, LOG_WARNING,
                 "cannot free the space of deleted files: %s; run fsck.adaptfs", strerror(-result));
    return NULL;
}

int recovery_start(struct fs *fs)
{
    if (fs_writable(fs) < 0 || fs->options.store.journal.manual)
        return 0;
    struct vec ids = {0};
    bool needed = todo_gather(fs->graph, OUR_REASONS, &ids) < 0 || ids.count > 0;
    vec_free(&ids);
    if (!needed)
        return 0;
    TRY(thread_start(&fs->private->recovery, "adapt-reap", recover, fs));
    fs->private->recovering = true;
    return 0;
}

void recovery_stop(struct fs *fs)
{
    __atomic_store_n(&fs->private->stopping, true, __ATOMIC_RELAXED);
    if (fs->private->recovering)
        pthread_join(fs->private->recovery, NULL);
}
