/* Describing a tree, which may be damaged, through the file system's own calls. */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "specimen.h"

/* A forged pool may hold a ring of directories, or terabytes of one page. */
#define PORTRAITS_MAX 1000
#define READS_MAX 600

int hash_contents(struct fs *fs, const struct fs_attr *attr, uint64_t *hash)
{
    static char bytes[64 * KIB];
    *hash = attr->size;
    if (S_ISLNK(attr->mode)) {
        int length = fs_readlink(fs, attr->inode, bytes);
        TRY(length);
        *hash = hash_bytes(bytes, (size_t)length, 0);
    }
    int64_t at = 0;
    for (unsigned reads = 0; S_ISREG(attr->mode) && reads < READS_MAX; reads++) {
        at = fs_seek(fs, attr->inode, (uint64_t)at, SEEK_DATA);
        if (at < 0)
            return at == -ENXIO ? 0 : (int)at;
        ssize_t count = fs_read(fs, attr->inode, (uint64_t)at, bytes, sizeof(bytes));
        TRY((int)count);
        *hash = hash_bytes(bytes, (size_t)count, *hash + (uint64_t)at);
        at += count;
    }
    return 0;
}

static int hash_xattrs(struct fs *fs, snode_id inode, uint64_t *hash)
{
    static char value[FS_XATTR_VALUE_MAX];
    char names[4096];
    int size = fs_listxattr(fs, NULL, inode, names, sizeof(names));
    TRY(size);
    for (const char *name = names; name < names + size; name += strlen(name) + 1) {
        int length = fs_getxattr(fs, inode, name, value, sizeof(value));
        TRY(length);
        *hash += hash_bytes(value, (size_t)length, hash_bytes(name, strlen(name), 0));
    }
    return 0;
}

struct listing {
    struct fs *fs;
    struct vec *portraits;
    struct portrait directory;
    int first_error;
};

static void note_result(struct listing *listing, int result)
{
    if (listing->first_error == 0)
        listing->first_error = MIN(result, 0);
}

static int portray(struct listing *listing, const char *name)
{
    struct portrait portrait = {0};
    const char *above = listing->directory.path;
    snprintf(portrait.path, sizeof(portrait.path), "%.300s%s%.255s", above, *above ? "/" : "",
             strcmp(name, ".") == 0 ? "" : name);
    TRY(fs_find(listing->fs, listing->directory.attr.inode, name, &portrait.attr));
    note_result(listing, hash_contents(listing->fs, &portrait.attr, &portrait.contents));
    note_result(listing, hash_xattrs(listing->fs, portrait.attr.inode, &portrait.xattrs));
    struct portrait *room = vec_append(listing->portraits, sizeof(*room), 1);
    REQUIRE(room != NULL);
    *room = portrait;
    return 0;
}

static int portray_entry(void *context, const struct fs_entry *entry)
{
    struct listing *listing = context;
    note_result(listing, portray(listing, entry->name));
    return listing->portraits->count >= PORTRAITS_MAX;
}

static int compare_paths(const void *a, const void *b)
{
    return strcmp(((const struct portrait *)a)->path, ((const struct portrait *)b)->path);
}

int portray_tree(struct fs *fs, struct vec *portraits)
{
    struct listing listing = {.fs = fs, .portraits = portraits, .directory.attr.inode = FS_ROOT};
    TRY(portray(&listing, "."));
    for (size_t i = 0; i < portraits->count && portraits->count < PORTRAITS_MAX; i++) {
        listing.directory = ((struct portrait *)portraits->items)[i];
        if (S_ISDIR(listing.directory.attr.mode))
            note_result(&listing, fs_list(fs, listing.directory.attr.inode, FS_AFTER_DOTS,
                                          portray_entry, &listing));
    }
    qsort(portraits->items, portraits->count, sizeof(struct portrait), compare_paths);
    return listing.first_error;
}

static bool are_alike(const struct portrait *a, const struct portrait *b)
{
    const struct fs_attr *x = &a->attr, *y = &b->attr;
    return strcmp(a->path, b->path) == 0 && a->contents == b->contents && a->xattrs == b->xattrs &&
           x->inode.v == y->inode.v && x->generation == y->generation && x->mode == y->mode &&
           x->links == y->links && x->uid == y->uid && x->gid == y->gid && x->flags == y->flags &&
           x->size == y->size && x->blocks == y->blocks && x->mtime.tv_sec == y->mtime.tv_sec &&
           x->ctime.tv_sec == y->ctime.tv_sec;
}

int compare_tree(const struct specimen *specimen, const struct crash_pool *copy, struct error *why)
{
    struct fs *fs = copy_open(copy, false);
    if (!fs)
        return error_set(why, -EIO, "the pool does not open");
    struct vec found = {0};
    int result = portray_tree(fs, &found);
    fs_drop(fs);
    if (result < 0)
        error_set(why, result, "reading the tree gives: %s", strerror(-result));
    const struct portrait *expected = specimen->portraits.items, *portraits = found.items;
    for (size_t i = 0; result == 0 && i < MAX(found.count, specimen->portraits.count); i++)
        if (i >= found.count || i >= specimen->portraits.count ||
            !are_alike(&portraits[i], &expected[i]))
            result = error_set(why, -EIO, "the trees differ at '%.60s', which was '%.60s'",
                               i < found.count ? portraits[i].path : "",
                               i < specimen->portraits.count ? expected[i].path : "");
    vec_free(&found);
    return result;
}
