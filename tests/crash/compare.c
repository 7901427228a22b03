#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "driver.h"

#define CHUNK (64 * KIB)

struct comparison {
    struct fs *fs;
    const struct model *model;
    const struct leeway *leeway;
    struct error *why;
    snode_id *numbers; /* for each inode of the model, the one that it has been matched with */
    const char *name;  /* of the inode in hand */
    uint8_t found[CHUNK + 1];
    uint8_t expected[CHUNK + 1];
    uint8_t other[CHUNK];
};

static int differs(struct comparison *c, const char *what, int64_t found, uint64_t expected)
{
    return error_set(c->why, -EIO, "'%.40s' has %s %lld, not %llu", c->name, what, (long long)found,
                     (unsigned long long)expected);
}

#define SAME(c, what, found, expected)                                                             \
    TRY((int64_t)(found) == (int64_t)(expected) ? 0 : differs(c, what, (int64_t)(found), expected))

/* Takes into `expected` each byte that was found as another allowed state has it. */
static void excuse_overwrites(struct comparison *c, uint64_t id, uint64_t offset, size_t size)
{
    for (size_t state = 0; state < c->leeway->overwrite_count; state++) {
        const struct model_inode *file = model_inode(&c->leeway->overwrites[state], id);
        if (!file || file->size <= offset)
            continue;
        size_t shared = MIN(size, file->size - offset);
        model_read(file, offset, c->other, shared);
        for (size_t i = 0; i < shared; i++)
            c->expected[i] = c->other[i] == c->found[i] ? c->found[i] : c->expected[i];
    }
}

static int compare_chunk(struct comparison *c, const struct model_inode *file, snode_id inode,
                         uint64_t offset)
{
    size_t size = MIN(CHUNK, file->size - offset);
    ssize_t count = fs_read(c->fs, inode, offset, c->found, CHUNK);
    SAME(c, "a read that gives", count, size);
    model_read(file, offset, c->expected, size);
    if (memcmp(c->found, c->expected, size) == 0)
        return 0;
    excuse_overwrites(c, file->id, offset, size);
    for (size_t i = 0; i < size; i++)
        if (c->found[i] != c->expected[i])
            return error_set(c->why, -EIO, "'%.40s' has byte %#x at %llu, not %#x", c->name,
                             c->found[i], (unsigned long long)offset + i, c->expected[i]);
    return 0;
}

/* The next offset at which either side may hold something other than zeros. */
static uint64_t next_data(struct comparison *c, const struct model_inode *file, snode_id inode,
                          uint64_t offset)
{
    if (offset >= file->size)
        return offset;
    int64_t sought = fs_seek(c->fs, inode, offset, SEEK_DATA);
    uint64_t next = sought == -ENXIO ? file->size : MAX((int64_t)offset, sought);
    FOR_EACH (struct model_write, write, &file->writes)
        if (write->stamp != 0 && write->end > offset)
            next = MIN(next, MAX(write->start, offset));
    return next;
}

static int compare_contents(struct comparison *c, const struct model_inode *file, snode_id inode)
{
    for (uint64_t at = 0; at < file->size; at = next_data(c, file, inode, at + CHUNK))
        TRY(compare_chunk(c, file, inode, at));
    return 0;
}

static int compare_target(struct comparison *c, const struct model_inode *link, snode_id inode)
{
    int length = fs_readlink(c->fs, inode, (char *)c->found);
    SAME(c, "a target of length", length, link->size);
    op_target(link->id, link->size, (char *)c->expected);
    SAME(c, "a target that compares as", memcmp(c->found, c->expected, link->size), 0);
    return 0;
}

static int compare_xattrs(struct comparison *c, const struct model_inode *expected, snode_id inode)
{
    size_t names_size = 0;
    FOR_EACH (struct model_xattr, xattr, &expected->xattrs) {
        int size = fs_getxattr(c->fs, inode, xattr->name, c->found, CHUNK);
        SAME(c, "an extended attribute of size", size, xattr->size);
        op_bytes(xattr->stamp, 0, c->expected, xattr->size);
        SAME(c, "an extended attribute that compares as",
             memcmp(c->found, c->expected, xattr->size), 0);
        names_size += strlen(xattr->name) + 1;
    }
    int listed = fs_listxattr(c->fs, NULL, inode, NULL, 0);
    SAME(c, "extended attribute names of size", listed, names_size);
    return 0;
}

static int compare_attributes(struct comparison *c, const struct model_inode *expected,
                              const struct fs_attr *attr)
{
    bool directory = S_ISDIR(expected->mode);
    SAME(c, "mode", attr->mode, expected->mode);
    SAME(c, "owner", attr->uid, expected->owner);
    SAME(c, "flags", attr->flags, expected->flags);
    SAME(c, "link count", attr->links, model_links(c->model, expected));
    if (!directory)
        SAME(c, "size", attr->size, expected->size);
    if (expected->mtime != 0 && !(directory && c->leeway->directory_times))
        SAME(c, "mtime", attr->mtime.tv_sec, expected->mtime);
    if (expected->id != MODEL_ROOT)
        SAME(c, "birth time", attr->btime.tv_sec, expected->id);
    return 0;
}

struct listing {
    struct comparison *comparison;
    uint64_t directory;
    size_t count;
};

static int compare_listed(void *context, const struct fs_entry *listed)
{
    struct listing *listing = context;
    struct comparison *c = listing->comparison;
    const struct model_inode *first = c->model->inodes.items;
    listing->count++;
    FOR_EACH (struct model_entry, entry, &c->model->entries)
        if (entry->directory == listing->directory && strcmp(entry->name, listed->name) == 0 &&
            c->numbers[model_inode(c->model, entry->inode) - first].v == listed->inode.v)
            return 0;
    return -EEXIST;
}

static int compare_inode(struct comparison *c, uint64_t id, const struct fs_attr *attr);

static int compare_entries(struct comparison *c, uint64_t id, snode_id directory)
{
    const char *own_name = c->name;
    size_t count = 0;
    FOR_EACH (struct model_entry, entry, &c->model->entries) {
        if (entry->directory != id)
            continue;
        struct fs_attr attr;
        c->name = entry->name;
        int found = fs_find(c->fs, directory, entry->name, &attr);
        SAME(c, "a look-up that gives", found, 0);
        TRY(compare_inode(c, entry->inode, &attr));
        count++;
    }
    c->name = own_name;
    struct listing listing = {c, id, 0};
    int result = fs_list(c->fs, directory, FS_AFTER_DOTS, compare_listed, &listing);
    if (result == -EEXIST)
        return error_set(c->why, -EIO, "'%.40s' lists an entry that it should not", c->name);
    SAME(c, "a listing that gives", MIN(result, 0), 0);
    SAME(c, "a listing of length", listing.count, count);
    return 0;
}

static int compare_inode(struct comparison *c, uint64_t id, const struct fs_attr *attr)
{
    const struct model_inode *expected = model_inode(c->model, id);
    snode_id *number = &c->numbers[expected - (const struct model_inode *)c->model->inodes.items];
    if (number->v != 0) {
        SAME(c, "inode number", attr->inode.v, number->v);
        return 0;
    }
    *number = attr->inode;
    TRY(compare_attributes(c, expected, attr));
    TRY(compare_xattrs(c, expected, attr->inode));
    if (S_ISDIR(expected->mode))
        return compare_entries(c, id, attr->inode);
    if (S_ISLNK(expected->mode))
        return compare_target(c, expected, attr->inode);
    return compare_contents(c, expected, attr->inode);
}

int driver_compare(struct fs *fs, const struct model *model, const struct leeway *leeway,
                   struct error *why)
{
    static _Thread_local struct comparison c;
    c.fs = fs;
    c.model = model;
    c.leeway = leeway;
    c.why = why;
    c.name = "/";
    c.numbers = calloc(model->inodes.count, sizeof(*c.numbers));
    REQUIRE(c.numbers != NULL);
    struct fs_attr root;
    int result = fs_getattr(fs, FS_ROOT, &root);
    if (result < 0)
        differs(&c, "a look-up that gives", result, 0);
    else
        result = compare_inode(&c, MODEL_ROOT, &root);
    free(c.numbers);
    return result;
}
