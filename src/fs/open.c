/* Assembling the layers into a file system, and what concerns it as a whole. */
#include <stdlib.h>

#include "fs_inode.h"

/* About what an empty file takes: its s-node, its slot and its share of their tables. */
#define BYTES_PER_EMPTY_FILE 512

static struct fs *fs_allocate(const struct fs_options *options)
{
    struct fs *fs = calloc(1, sizeof(*fs));
    struct fs_private *private = calloc(1, sizeof(*private));
    if (!fs || !private) {
        free(fs);
        free(private);
        return NULL;
    }
    fs->private = private;
    if (options)
        fs->options = *options;
    fs->options.read_only |= fs->options.store.pool.inspect;
    fs->options.names.sans_off |= fs->options.read_only || fs->options.store.journal.manual;
    fs->options.data.manual |= fs->options.store.pool.inspect || fs->options.store.journal.manual;

    /* Otherwise a stream of deletions could keep statfs waiting for ever. */
    pthread_rwlockattr_t fair;
    pthread_rwlockattr_init(&fair);
    pthread_rwlockattr_setkind_np(&fair, PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP);
    pthread_rwlock_init(&private->reaping, &fair);
    pthread_rwlockattr_destroy(&fair);
    return fs;
}

static void fs_free(struct fs *fs)
{
    pthread_rwlock_destroy(&fs->private->reaping);
    free(fs->private);
    free(fs);
}

static int layers_open(struct fs *fs, const char *path, struct error *error)
{
    TRY(graph_open(&fs->store, &fs->options.graph, &fs->graph, error));
    int result = names_open(&fs->store, fs->graph, &fs->options.names, &fs->names);
    if (result == 0)
        result = data_open(&fs->store, fs->graph, &fs->options.data, &fs->data);
    if (result == 0)
        result = holds_open(fs);
    if (result == 0)
        result = recovery_start(fs);
    if (result < 0)
        return error_set(error, result, "%s: cannot open the file system: %s; %s", ESCAPED(path),
                         strerror(-result),
                         result == -EIO ? "run fsck.adaptfs" : "free some memory and try again");
    return 0;
}

static void layers_close(struct fs *fs)
{
    recovery_stop(fs);
    names_close(fs->names);
    if (fs->data)
        data_close(fs->data);
    if (fs->graph)
        graph_close(fs->graph);
    holds_close(fs);
}

static int format_failed(const char *path, int result, struct error *error)
{
    return error_set(error, result, "%s: cannot write the new pool: %s; check the medium under it",
                     ESCAPED(path), strerror(-result));
}

static int format(struct fs *fs, const char *path, struct error *error)
{
    int result = graph_format(&fs->store);
    if (result == 0)
        result = names_format(&fs->store);
    if (result == 0) {
        TRY(layers_open(fs, path, error));
        result = TX_WRITE(fs->store.journal, tx, inode_make_root(fs, tx));
    }
    if (result == 0)
        result = store_publish(&fs->store);
    return result < 0 ? format_failed(path, result, error) : 0;
}

static int no_memory(const char *path, struct error *error)
{
    return error_set(error, -ENOMEM, "%s: out of memory; free some and try again", ESCAPED(path));
}

int fs_create_pool(const char *path, const struct pool_recipe *recipe,
                   const struct fs_options *options, struct error *error)
{
    struct fs *fs = fs_allocate(options);
    if (!fs)
        return no_memory(path, error);
    fs->options.names.sans_off = true;
    int result = store_create(&fs->store, path, recipe, &fs->options.store, error);
    if (result == 0) {
        result = format(fs, path, error);
        layers_close(fs);
        int closed = store_close(&fs->store);
        if (result == 0 && closed < 0)
            result = format_failed(path, closed, error);
    }
    fs_free(fs);
    return result;
}

int fs_open(const char *path, const struct fs_options *options, struct fs **out,
            struct error *error)
{
    struct fs *fs = fs_allocate(options);
    if (!fs)
        return no_memory(path, error);
    int result = store_open(&fs->store, path, &fs->options.store, error);
    if (result < 0) {
        fs_free(fs);
        return result;
    }
    result = layers_open(fs, path, error);
    if (result < 0) {
        fs_drop(fs);
        return result;
    }
    *out = fs;
    return 0;
}

int fs_close(struct fs *fs)
{
    __atomic_store_n(&fs->private->closing, true, __ATOMIC_RELAXED);
    int settled = fs_writable(fs) == 0 ? fs_settle(fs) : 0;
    layers_close(fs);
    int closed = store_close(&fs->store);
    fs_free(fs);
    return closed < 0 ? closed : settled;
}

void fs_drop(struct fs *fs)
{
    layers_close(fs);
    store_drop(&fs->store);
    fs_free(fs);
}

int fs_sync(struct fs *fs)
{
    return fs->options.read_only ? 0 : journal_sync(fs->store.journal);
}

int fs_statfs(struct fs *fs, struct statvfs *out)
{
    /* So that df after rm shows the space that is on its way back. */
    uint64_t reaps = 0;
    (void)reapers_await(fs, &reaps);

    uint64_t used = 0;
    struct alloc_usage usage;
    TRY(TX_READ(fs->store.journal, tx, snode_count(fs->graph, tx, &used)));
    alloc_usage(fs->store.alloc, &usage);
    used = MIN(used, SNODE_LIMIT);
    uint64_t room = MIN(usage.available / BYTES_PER_EMPTY_FILE, SNODE_LIMIT - used);
    *out = (struct statvfs){
        .f_bsize = POOL_PAGE,
        .f_frsize = POOL_PAGE,
        .f_blocks = (usage.total - usage.system) / POOL_PAGE,
        .f_bfree = usage.free / POOL_PAGE,
        .f_bavail = usage.available / POOL_PAGE,
        .f_files = used + room,
        .f_ffree = room,
        .f_favail = room,
        .f_flag = fs_writable(fs) < 0 ? ST_RDONLY : 0,
        .f_namemax = FS_NAME_MAX,
    };
    memcpy(&out->f_fsid, fs->store.pool->super.uuid, sizeof(out->f_fsid));
    return 0;
}

void fs_counters(struct fs *fs, struct fs_counters *out)
{
    const struct fs_counters *counters = &fs->private->counters;
    *out = (struct fs_counters){
        .bytes_read = __atomic_load_n(&counters->bytes_read, __ATOMIC_RELAXED),
        .bytes_written = __atomic_load_n(&counters->bytes_written, __ATOMIC_RELAXED),
        .inodes_made = __atomic_load_n(&counters->inodes_made, __ATOMIC_RELAXED),
        .inodes_freed = __atomic_load_n(&counters->inodes_freed, __ATOMIC_RELAXED),
    };
}
