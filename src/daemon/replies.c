/* What the handlers share: the caller, and replies that carry attributes. */
#include <stdlib.h>

#include "handlers.h"

/* A year stands for ever (D1), and is far from overflowing the kernel's clock. */
#define CACHE_SECONDS (365.0 * 24 * 3600)

/* The kernel sends no supplementary groups, so libfuse reads them from /proc. */
static bool caller_in_group(void *context, uint32_t gid)
{
    int count = fuse_req_getgroups(context, 0, NULL);
    gid_t *groups = count > 0 ? calloc((size_t)count, sizeof(*groups)) : NULL;
    bool found = false;

    if (!groups)
        return false;
    int now = fuse_req_getgroups(context, count, groups);
    for (int i = 0; i < MIN(count, now); i++)
        found |= groups[i] == gid;
    free(groups);
    return found;
}

struct fs_caller caller_of(fuse_req_t req)
{
    const struct fuse_ctx *who = fuse_req_ctx(req);

    return (struct fs_caller){.uid = who->uid,
                              .gid = who->gid,
                              .umask = who->umask,
                              .in_group = caller_in_group,
                              .context = req};
}

double attr_timeout(struct daemon *daemon, const struct fs_attr *attr)
{
    const struct inode_guard *guard = &daemon->guard;

    return guard->is_volatile && guard->is_volatile(guard->context, attr->inode) ? 0
                                                                                 : CACHE_SECONDS;
}

void attr_to_stat(const struct daemon *daemon, const struct fs_attr *attr, struct stat *out)
{
    fs_attr_to_stat(attr, out);
    /* The kernel may hold all of its bytes, and `tar -S` takes a file of no blocks for a hole. */
    if (daemon->options.cache == CACHE_BACK && S_ISREG(attr->mode))
        out->st_blocks = MAX(out->st_blocks, 1);
}

void entry_fill(struct daemon *daemon, const struct fs_attr *attr, struct fuse_entry_param *entry)
{
    entry->ino = attr->inode.v;
    /* The kernel made the root's inode itself, with generation 0. */
    entry->generation = attr->inode.v == FS_ROOT.v ? 0 : attr->generation;
    entry->entry_timeout = CACHE_SECONDS;
    entry->attr_timeout = attr_timeout(daemon, attr);
    attr_to_stat(daemon, attr, &entry->attr);
}

void reply_status(fuse_req_t req, int result)
{
    fuse_reply_err(req, result < 0 ? -result : 0);
}

void reply_absent(fuse_req_t req)
{
    fuse_reply_entry(req, &(struct fuse_entry_param){.entry_timeout = CACHE_SECONDS});
}

void reply_attr(fuse_req_t req, int result, const struct fs_attr *attr)
{
    struct stat status;

    if (result < 0) {
        reply_status(req, result);
        return;
    }
    attr_to_stat(daemon_of(req), attr, &status);
    fuse_reply_attr(req, &status, attr_timeout(daemon_of(req), attr));
}

void reply_created(fuse_req_t req, int result, const struct fs_attr *attr,
                   struct fuse_file_info *file)
{
    struct daemon *daemon = daemon_of(req);
    struct fuse_entry_param entry = {0};

    if (result < 0) {
        reply_status(req, result);
        return;
    }
    entry_fill(daemon, attr, &entry);
    result = file ? fuse_reply_create(req, &entry, file) : fuse_reply_entry(req, &entry);
    if (result < 0)
        fs_forget(daemon->fs, attr->inode, 1);
}

void reply_entry(fuse_req_t req, int result, const struct fs_attr *attr)
{
    reply_created(req, result, attr, NULL);
}

int sync_pool(fuse_req_t req)
{
    if (fs_of(req)->store.pool->medium == POOL_FILE)
        worker_will_block(request_of(req)->worker);
    return fs_sync(fs_of(req));
}

int sync_if_asked(fuse_req_t req, unsigned long flags, int result)
{
    return result >= 0 && (daemon_of(req)->options.flags & flags) ? sync_pool(req) : result;
}
