/*
 * SEEK_DATA and SEEK_HOLE. The kernel asks without writing its dirty pages back first, so under
 * cache=back a hole in the pool may be data that a write has acknowledged, and `cp` would skip it.
 * Dropping a range of the kernel's pages writes the dirty ones back. Only the holes that the answer
 * depends on are dropped, so the cached data stays.
 */
#include <unistd.h>

#include "handlers.h"

static void reply_offset(fuse_req_t req, int64_t found)
{
    if (found < 0)
        reply_status(req, (int)found);
    else
        fuse_reply_lseek(req, found);
}

/* Has the kernel write back the hole at `offset`. Gives where it ended, or -ENXIO for never. */
static int64_t settle_hole(struct daemon *daemon, snode_id inode, uint64_t offset)
{
    int64_t end = fs_seek(daemon->fs, inode, offset, SEEK_DATA);

    if (end == -ENXIO)
        TRY(daemon_drop_pages(daemon, inode, offset, 0));
    else if (end > (int64_t)offset)
        TRY(daemon_drop_pages(daemon, inode, offset, (uint64_t)end - offset));
    return end;
}

static int64_t seek_settled(struct daemon *daemon, snode_id inode, uint64_t offset, int whence)
{
    for (;;) {
        int64_t start =
            whence == SEEK_HOLE ? fs_seek(daemon->fs, inode, offset, whence) : (int64_t)offset;
        int64_t end = settle_hole(daemon, inode, start < 0 ? offset : (uint64_t)start);
        if (end < 0 && end != -ENXIO)
            return end;
        int64_t found = fs_seek(daemon->fs, inode, offset, whence);
        /* A hole that has been filled to its end joins the data after it, up to another hole. */
        if (whence != SEEK_HOLE || end < 0 || found < end)
            return found;
    }
}

static void answer_settled(struct daemon *daemon, const struct errand *errand)
{
    reply_offset(errand->req, seek_settled(daemon, errand->inode, errand->offset, errand->whence));
}

void handle_lseek(fuse_req_t req, fuse_ino_t ino, off_t offset, int whence,
                  struct fuse_file_info *file)
{
    struct daemon *daemon = daemon_of(req);
    struct errand errand = {.run = answer_settled,
                            .inode = inode_of(ino),
                            .req = req,
                            .fd = request_of(req)->fd,
                            .offset = (uint64_t)offset,
                            .whence = whence};

    (void)file;
    if (offset < 0) {
        reply_status(req, -ENXIO);
    } else if (daemon->options.cache != CACHE_BACK) {
        reply_offset(req, fs_seek(daemon->fs, errand.inode, errand.offset, whence));
    } else {
        int result = notifier_send(daemon, &errand);
        if (result < 0)
            reply_status(req, result);
    }
}
