/* Joins the cache of a `file` pool to the mount. */
#include <string.h>

#include "daemon_state.h"

static void drop_pages(void *daemon, snode_id inode, uint64_t offset, uint64_t length)
{
    (void)daemon_drop_pages(daemon, inode, offset, length);
}

int caching_start(struct daemon *daemon, struct error *error)
{
    const struct mount_options *options = &daemon->options;
    const struct pool *pool = daemon->fs->store.pool;
    struct cache_options wanted = {.size = options->cache_size,
                                   .small_below = options->small_size,
                                   .classes_off = options->classes_off,
                                   .drop = drop_pages,
                                   .context = daemon};

    if (options->cache_size && !cache_suits(pool))
        daemon_log(daemon, LOG_WARNING, "option 'cache_size' has no effect on %s: %s",
                   ESCAPED(daemon->pool_path),
                   pool->medium == POOL_FILE ? "it needs the right to write the pool"
                                             : "its medium is memory already");
    if (options->cache_unmanaged || !cache_suits(pool))
        return 0;
    int result = cache_open(daemon->fs, &wanted, &daemon->cache);
    if (result < 0)
        return error_set(error, result,
                         "cannot manage the cache of %s: %s; check `ulimit` and that /proc is "
                         "mounted, or add -o cache_size=kernel",
                         ESCAPED(daemon->pool_path), strerror(-result));
    return 0;
}

void caching_note_xattr(struct daemon *daemon, snode_id inode, const char *name, const void *value,
                        size_t size)
{
    char shown[64];

    if (strcmp(name, FS_CLASS_XATTR) != 0)
        return;
    /* The caller can be given only a number, so the cause goes to the log. */
    if (value && fs_class_parse(value, size) < 0)
        daemon_log(daemon, LOG_NOTICE,
                   "inode %u: '%s' is not a value of " FS_CLASS_XATTR
                   "; choose metadata, small, large or auto",
                   inode.v, text_escape(shown, sizeof(shown), value, size));
    else if (daemon->cache)
        cache_note_change(daemon->cache, inode);
}
