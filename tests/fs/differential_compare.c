#include <fcntl.h>
#include <inttypes.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "differential.h"

void same_value(struct twins *twins, const char *what, int64_t ours, int64_t theirs)
{
    if (ours != theirs)
        fail_msg("seed %" PRIu64 ", step %u, %s: the %s is %" PRId64
                 ", but the kernel's is %" PRId64,
                 twins->seed, twins->step, twins->operation, what, ours, theirs);
}

bool same_result(struct twins *twins, int64_t ours, int64_t theirs)
{
    same_value(twins, "result", ours, theirs < 0 ? -errno : theirs);
    twins->successes += ours >= 0;
    return ours >= 0;
}

/* The clocks differ, but a time that the test has set must stay or go on both sides alike. */
static int64_t set_time(struct timespec time)
{
    return time.tv_sec < FIXTURE_EPOCH ? time.tv_sec * 1000000000 + time.tv_nsec : INT64_MAX;
}

void same_attributes(struct twins *twins, const struct fs_attr *ours, const struct stat *theirs)
{
    same_value(twins, "mode", ours->mode, theirs->st_mode);
    same_value(twins, "link count", ours->links, (int64_t)theirs->st_nlink);
    same_value(twins, "owner", ours->uid, theirs->st_uid);
    same_value(twins, "group", ours->gid, theirs->st_gid);
    same_value(twins, "device", ours->rdev, (int64_t)theirs->st_rdev);
    if (ours->links > 0 || !S_ISDIR(ours->mode))
        same_value(twins, "mtime", set_time(ours->mtime), set_time(theirs->st_mtim));
    if (!S_ISDIR(ours->mode))
        same_value(twins, "size", (int64_t)ours->size, theirs->st_size);
}

void same_handle(struct twins *twins, const struct handle *handle)
{
    struct fs_attr ours = attr_of(twins->fs, handle->inode);
    struct stat theirs;
    assert_int_equal(fstat(handle->fd, &theirs), 0);
    same_attributes(twins, &ours, &theirs);
}

static void same_bytes(struct twins *twins, ssize_t ours, ssize_t theirs)
{
    same_value(twins, "length", ours, theirs < 0 ? -errno : theirs);
    if (ours > 0 && memcmp(twins->ours, twins->theirs, (size_t)ours) != 0)
        for (ssize_t i = 0; i < ours; i++)
            same_value(twins, "offset of the first difference",
                       twins->ours[i] == twins->theirs[i] ? -1 : i, -1);
}

void same_xattrs(struct twins *twins, const struct handle *handle)
{
    char names[4096];
    ssize_t size = flistxattr(handle->fd, names, sizeof(names)), compared = 0;
    assert_in_range(size, 0, sizeof(names));
    for (const char *name = names; name < names + size; name += strlen(name) + 1) {
        if (strcmp(name, "security.selinux") == 0)
            continue;
        int ours = fs_getxattr(twins->fs, handle->inode, name, twins->ours, BYTES_MAX);
        same_bytes(twins, ours, fgetxattr(handle->fd, name, twins->theirs, FS_XATTR_VALUE_MAX));
        compared += (ssize_t)strlen(name) + 1;
    }
    same_value(twins, "size of the attributes' names",
               fs_listxattr(twins->fs, NULL, handle->inode, names, sizeof(names)), compared);
}

/* File systems may differ in what they call a hole, but a hole is zeros. */
static void check_holes(struct twins *twins, snode_id file, int64_t size)
{
    for (int64_t at = 0; at < size;) {
        int64_t data = fs_seek(twins->fs, file, (uint64_t)at, SEEK_DATA);
        data = data == -ENXIO ? size : data;
        assert_in_range(data, at, size);
        if (data > at)
            same_value(twins, "count of holes with data",
                       twins->theirs[at] || memcmp(twins->theirs + at, twins->theirs + at + 1,
                                                   (size_t)(data - at - 1)),
                       0);
        if (data == size)
            return;
        at = fs_seek(twins->fs, file, (uint64_t)data, SEEK_HOLE);
        assert_in_range(at, data + 1, size);
    }
}

void same_contents(struct twins *twins, const struct handle *file)
{
    ssize_t size = fs_read(twins->fs, file->inode, 0, twins->ours, BYTES_MAX);
    same_bytes(twins, size, pread(file->fd, twins->theirs, BYTES_MAX, 0));
    if (size < (ssize_t)BYTES_MAX)
        check_holes(twins, file->inode, size);
}

struct listing {
    struct twins *twins;
    const struct handle *directory;
    bool deep;
    uint64_t cookie;
    int64_t count;
    bool stopped;
};

static void same_object(struct twins *twins, int parent, const struct fs_entry *entry)
{
    if (entry->type == S_IFLNK)
        same_bytes(twins, fs_readlink(twins->fs, entry->inode, twins->ours),
                   readlinkat(parent, entry->name, twins->theirs, BYTES_MAX));
    if (entry->type != S_IFREG && entry->type != S_IFDIR)
        return;
    struct handle child = {.fd = openat(parent, entry->name, O_RDONLY), .inode = entry->inode};
    assert_true(child.fd >= 0);
    same_xattrs(twins, &child);
    if (entry->type == S_IFDIR)
        same_directory(twins, &child, true);
    else
        same_contents(twins, &child);
    close(child.fd);
}

static int same_entry(void *context, const struct fs_entry *entry)
{
    struct listing *listing = context;
    struct twins *twins = listing->twins;
    struct fs_attr ours;
    struct stat theirs;
    assert_true(entry->cookie > listing->cookie);
    listing->cookie = entry->cookie;
    listing->count++;
    assert_int_equal(fs_find(twins->fs, listing->directory->inode, entry->name, &ours), 0);
    assert_int_equal(ours.inode.v, entry->inode.v);
    assert_int_equal(ours.mode & S_IFMT, entry->type);
    if (ours.inode.v != FS_ROOT.v) {
        same_result(twins, 0,
                    fstatat(listing->directory->fd, entry->name, &theirs, AT_SYMLINK_NOFOLLOW));
        twins->successes--;
        same_attributes(twins, &ours, &theirs);
    }
    if (listing->deep && entry->cookie > FS_AFTER_DOTS)
        same_object(twins, listing->directory->fd, entry);
    listing->stopped = listing->count % 37 == 1;
    return listing->stopped;
}

static int64_t count_entries(int directory)
{
    DIR *stream = fdopendir(openat(directory, ".", O_RDONLY));
    int64_t count = 0;
    assert_non_null(stream);
    while (readdir(stream))
        count++;
    closedir(stream);
    return count;
}

void same_directory(struct twins *twins, const struct handle *directory, bool deep)
{
    struct listing listing = {.twins = twins, .directory = directory, .deep = deep};
    do {
        listing.stopped = false;
        assert_int_equal(fs_list(twins->fs, directory->inode, listing.cookie, same_entry, &listing),
                         0);
    } while (listing.stopped);
    same_value(twins, "number of entries", listing.count, count_entries(directory->fd));
}
