/* Listing directories, always with attributes. */
#include <stdlib.h>

#include "handlers.h"

struct listing {
    fuse_req_t req;
    char *bytes;
    size_t used, capacity;
};

/* Without OPENDIR the kernel caches listings, and sends no RELEASEDIR either. */
void handle_opendir(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file)
{
    (void)ino, (void)file;
    reply_status(req, -ENOSYS);
}

static int add_entry(void *context, const struct fs_entry *entry)
{
    struct listing *listing = context;
    struct daemon *daemon = daemon_of(listing->req);
    struct fuse_entry_param plus = {.attr = {.st_ino = entry->inode.v, .st_mode = entry->type}};
    size_t size = fuse_add_direntry_plus(listing->req, NULL, 0, entry->name, NULL, 0);
    struct fs_attr attr;

    if (size > listing->capacity - listing->used)
        return 1;
    fs_expect(daemon->fs, entry->soon);
    /*
     * The kernel takes no hold on "." and "..". A damaged inode is listed by name alone, so that
     * the error comes when it is used and hides nothing else.
     */
    if (entry->cookie > FS_AFTER_DOTS && fs_hold(daemon->fs, entry->inode, &attr) >= 0)
        entry_fill(daemon, &attr, &plus);
    listing->used += fuse_add_direntry_plus(listing->req, listing->bytes + listing->used, size,
                                            entry->name, &plus, (off_t)entry->cookie);
    return 0;
}

void handle_readdirplus(fuse_req_t req, fuse_ino_t ino, size_t size, off_t cookie,
                        struct fuse_file_info *file)
{
    struct listing listing = {.req = req, .bytes = malloc(size), .capacity = size};
    int result = listing.bytes
                     ? fs_list(fs_of(req), inode_of(ino), (uint64_t)cookie, add_entry, &listing)
                     : -ENOMEM;

    (void)file;
    /* Entries gathered before an error are held, so they are sent; the next request meets it. */
    if (result < 0 && listing.used == 0)
        reply_status(req, result);
    else
        fuse_reply_buf(req, listing.bytes, listing.used);
    free(listing.bytes);
}
