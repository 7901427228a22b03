#include "differential.h"

#include <fcntl.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <stdio.h>
#include <sys/xattr.h>
#include <unistd.h>

#define PICK(twins, ...)                                                                           \
    ((int64_t[]){__VA_ARGS__}[below(twins, COUNT_OF(((int64_t[]){__VA_ARGS__})))])

/* ---- Choosing arguments ---- */

static uint64_t below(struct twins *twins, uint64_t limit)
{
    return chance_below(&twins->chance, limit);
}

struct place {
    struct handle *directory;
    char name[FS_NAME_MAX + 2];
};

static struct handle *pick_directory(struct twins *twins)
{
    struct handle *directory = &twins->directories[below(twins, HANDLES)];
    return directory->fd < 0 ? &twins->directories[0] : directory;
}

/* Few names, so that they collide; some are long, and a few too long. */
static struct place pick_place(struct twins *twins, struct handle *directory)
{
    struct place place = {.directory = directory};
    unsigned number = (unsigned)below(twins, (uint64_t)PICK(twins, 3, 3, 8, 8, 300));
    static const int lengths[] = {1, 7, 100, 2, FS_NAME_MAX, 40, 3, 200};
    bool too_long = number > 290 && directory->inode.v == FS_ROOT.v;
    int length = too_long ? FS_NAME_MAX + 1 : lengths[number % COUNT_OF(lengths)];
    snprintf(place.name, sizeof(place.name), "%0*u", length, number);
    return place;
}

/* Around the borders of pages and, now and then, of the allocator's chunks. */
static uint64_t pick_size(struct twins *twins)
{
    int64_t near = below(twins, 60) ? PICK(twins, 0, 0, 4096, 8192, 65536) : 2 * (int64_t)MIB;
    int64_t off = PICK(twins, 0, 1, -1, (int64_t)below(twins, 20000) - 10000);
    return (uint64_t)MAX(0, near + off);
}

/* The owner keeps all rights, as this layer leaves checking them to its caller. */
static uint32_t pick_mode(struct twins *twins)
{
    return (uint32_t)below(twins, geteuid() == 0 ? 010000 : 01000) | S_IRWXU;
}

static size_t pick_acl(struct twins *twins, void *out)
{
    static const uint16_t tags[] = {ACL_USER_OBJ, ACL_USER, ACL_GROUP_OBJ,
                                    ACL_GROUP,    ACL_MASK, ACL_OTHER};
    struct posix_acl_xattr_header *header = out;
    struct posix_acl_xattr_entry *entry = (void *)(header + 1);
    header->a_version = POSIX_ACL_XATTR_VERSION;
    for (size_t i = 0; i < COUNT_OF(tags); i++) {
        bool named = tags[i] == ACL_USER || tags[i] == ACL_GROUP;
        if (below(twins, named ? 2 : tags[i] == ACL_MASK ? 4 : 40) > 0)
            *entry++ = (struct posix_acl_xattr_entry){tags[i], i ? (uint16_t)below(twins, 8) : 7,
                                                      named ? getuid() : ACL_UNDEFINED_ID};
    }
    return (size_t)((char *)entry - (char *)out);
}

/* ---- Handles ---- */

static void release(struct twins *twins, struct handle *handle)
{
    if (handle->fd < 0)
        return;
    close(handle->fd);
    fs_forget(twins->fs, handle->inode, 1);
    handle->fd = -1;
}

static struct handle *install(struct twins *twins, const struct fs_attr *attr, int fd)
{
    struct handle *handle = S_ISDIR(attr->mode) ? &twins->directories[1 + below(twins, HANDLES - 1)]
                                                : &twins->files[below(twins, HANDLES)];
    assert_true(fd >= 0);
    release(twins, handle);
    *handle = (struct handle){.fd = fd, .inode = attr->inode};
    same_handle(twins, handle);
    return handle;
}

/* Takes over the hold that came with `attr`. */
static void found(struct twins *twins, const struct place *place, const struct fs_attr *attr)
{
    struct stat theirs;
    int parent = place->directory->fd;
    assert_int_equal(fstatat(parent, place->name, &theirs, AT_SYMLINK_NOFOLLOW), 0);
    same_attributes(twins, attr, &theirs);
    if (S_ISREG(attr->mode) || S_ISDIR(attr->mode))
        install(twins, attr, openat(parent, place->name, S_ISDIR(attr->mode) ? O_RDONLY : O_RDWR));
    else
        fs_forget(twins->fs, attr->inode, 1);
}

/* ---- Operations on names ---- */

static void do_lookup(struct twins *twins, struct handle *directory)
{
    struct place place = pick_place(twins, directory);
    struct fs_attr attr;
    struct stat theirs;
    int ours = fs_lookup(twins->fs, directory->inode, place.name, &attr);
    if (same_result(twins, ours, fstatat(directory->fd, place.name, &theirs, AT_SYMLINK_NOFOLLOW)))
        found(twins, &place, &attr);
}

static void do_make(struct twins *twins, struct handle *directory)
{
    struct place place = pick_place(twins, directory);
    uint32_t type = (uint32_t)PICK(twins, S_IFREG, S_IFREG, S_IFDIR, S_IFDIR, S_IFLNK, S_IFIFO);
    char target[FS_SYMLINK_MAX + 2];
    snprintf(target, sizeof(target), "%0*u", (int)PICK(twins, 9, 200, 4000, FS_SYMLINK_MAX),
             twins->step);
    struct fs_new what = {.mode = type | pick_mode(twins), .target = target};
    struct fs_attr attr;
    int ours = fs_make(twins->fs, &twins->caller, directory->inode, place.name, &what, &attr);
    int theirs = type == S_IFDIR   ? mkdirat(directory->fd, place.name, what.mode)
                 : type == S_IFLNK ? symlinkat(target, directory->fd, place.name)
                                   : mknodat(directory->fd, place.name, what.mode, 0);
    if (same_result(twins, ours, theirs))
        found(twins, &place, &attr);
}

static void do_tmpfile(struct twins *twins, struct handle *directory)
{
    if (attr_of(twins->fs, directory->inode).links == 0)
        return; /* file systems differ in the errno */
    uint32_t mode = pick_mode(twins);
    struct fs_attr attr;
    int fd = openat(directory->fd, ".", O_TMPFILE | O_RDWR, mode);
    same_result(twins, fs_tmpfile(twins->fs, &twins->caller, directory->inode, mode, &attr), 0);
    install(twins, &attr, fd)->is_tmpfile = true;
}

static void do_remove(struct twins *twins, struct handle *directory)
{
    struct place place = pick_place(twins, directory);
    bool as_directory = below(twins, 2);
    int ours = (as_directory ? fs_rmdir : fs_unlink)(twins->fs, directory->inode, place.name);
    same_result(twins, ours, unlinkat(directory->fd, place.name, as_directory ? AT_REMOVEDIR : 0));
}

static void do_rename(struct twins *twins, struct handle *directory)
{
    struct place from = pick_place(twins, directory), to = pick_place(twins, pick_directory(twins));
    unsigned flags =
        (unsigned)PICK(twins, 0, 0, 0, RENAME_NOREPLACE, RENAME_EXCHANGE, RENAME_EXCHANGE,
                       geteuid() == 0 ? RENAME_WHITEOUT : 0, RENAME_EXCHANGE | RENAME_NOREPLACE);
    int ours = fs_rename(twins->fs, &twins->caller, directory->inode, from.name,
                         to.directory->inode, to.name, flags);
    same_result(twins, ours, renameat2(directory->fd, from.name, to.directory->fd, to.name, flags));
    same_handle(twins, to.directory);
}

static void do_list(struct twins *twins, struct handle *directory)
{
    same_directory(twins, directory, false);
}

static void do_link(struct twins *twins, struct handle *file)
{
    if (attr_of(twins->fs, file->inode).links == 0 && !file->is_tmpfile)
        return; /* the kernel refuses that before it asks a file system */
    struct place to = pick_place(twins, pick_directory(twins));
    char path[32];
    snprintf(path, sizeof(path), "/proc/self/fd/%d", file->fd);
    int ours = fs_link(twins->fs, file->inode, to.directory->inode, to.name, NULL);
    if (same_result(twins, ours,
                    linkat(AT_FDCWD, path, to.directory->fd, to.name, AT_SYMLINK_FOLLOW)))
        file->is_tmpfile = false;
    same_handle(twins, to.directory);
}

/* ---- Operations on attributes ---- */

static int change(struct twins *twins, const struct handle *handle, struct fs_change what)
{
    return fs_setattr(twins->fs, &twins->caller, handle->inode, &what, NULL);
}

static void do_chmod(struct twins *twins, struct handle *handle)
{
    uint32_t mode = pick_mode(twins);
    int ours = change(twins, handle, (struct fs_change){.set = FS_SET_MODE, .mode = mode});
    same_result(twins, ours, fchmod(handle->fd, mode));
    same_xattrs(twins, handle);
}

static void do_chown(struct twins *twins, struct handle *handle)
{
    struct fs_change what = {.set = (unsigned)PICK(twins, 0, FS_SET_UID, FS_SET_GID),
                             .uid = geteuid() ? geteuid() : (uint32_t)below(twins, 3),
                             .gid = geteuid() ? getegid() : (uint32_t)below(twins, 3)};
    int ours = change(twins, handle, what);
    same_result(twins, ours,
                fchown(handle->fd, what.set & FS_SET_UID ? what.uid : (uid_t)-1,
                       what.set & FS_SET_GID ? what.gid : (gid_t)-1));
}

static void do_set_times(struct twins *twins, struct handle *handle)
{
    struct timespec when = {(time_t)below(twins, 2000000000) - 1000000000,
                            (long)below(twins, 1000000000)};
    int ours = change(twins, handle, (struct fs_change){.set = FS_SET_MTIME, .mtime = when});
    same_result(twins, ours, futimens(handle->fd, (struct timespec[]){{0, UTIME_OMIT}, when}));
}

static void do_xattr(struct twins *twins, struct handle *handle)
{
    static const char *const names[] = {"system.posix_acl_access",
                                        "system.posix_acl_default",
                                        "user.a",
                                        "user.b",
                                        "user.a name too long for an edge",
                                        "user.",
                                        "unknown.a"};
    size_t which = below(twins, COUNT_OF(names));
    const char *name = names[which];
    if (below(twins, 3) == 0) {
        int ours = fs_removexattr(twins->fs, handle->inode, name);
        same_result(twins, ours, fremovexattr(handle->fd, name));
    } else {
        size_t size = which < 2 ? pick_acl(twins, twins->ours) : (size_t)PICK(twins, 0, 5, 600);
        const char *value = which < 2 ? twins->ours : twins->noise + below(twins, 1000);
        int flags = (int)PICK(twins, 0, 0, XATTR_CREATE, XATTR_REPLACE);
        int ours = fs_setxattr(twins->fs, &twins->caller, handle->inode, name, value, size, flags);
        int theirs = fsetxattr(handle->fd, name, value, size, flags);
        /* Which of two faults in one ACL Linux names depends on its version. */
        if (ours != -EACCES || theirs == 0 || errno != EINVAL)
            same_result(twins, ours, theirs);
    }
    same_xattrs(twins, handle);
}

/* ---- Operations on contents ---- */

static void do_write(struct twins *twins, struct handle *file)
{
    size_t size = MIN(pick_size(twins), 300 * KIB);
    const char *bytes = twins->noise + below(twins, MIB);
    uint64_t end = attr_of(twins->fs, file->inode).size;
    bool appends = below(twins, 3) == 0 && end < 3 * MIB;
    uint64_t offset = pick_size(twins);
    ssize_t ours = fs_write(twins->fs, &twins->caller, file->inode, offset, bytes, size,
                            appends ? FS_WRITE_AT_END : 0);
    same_result(twins, ours, pwrite(file->fd, bytes, size, (off_t)(appends ? end : offset)));
}

static void do_truncate(struct twins *twins, struct handle *file)
{
    uint64_t size = pick_size(twins);
    int ours = change(twins, file, (struct fs_change){.set = FS_SET_SIZE, .size = size});
    same_result(twins, ours, ftruncate(file->fd, (off_t)size));
}

static int kernel_fallocate(int fd, int mode, off_t offset, off_t length)
{
    if (!(mode & FALLOC_FL_ZERO_RANGE))
        return fallocate(fd, mode, offset, length);
    /* In two calls, as tmpfs lacks it. */
    TRY(fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, length));
    return fallocate(fd, mode & FALLOC_FL_KEEP_SIZE, offset, length);
}

static void do_fallocate(struct twins *twins, struct handle *file)
{
    int mode = (int)(PICK(twins, 0, FALLOC_FL_PUNCH_HOLE, FALLOC_FL_ZERO_RANGE) |
                     PICK(twins, 0, FALLOC_FL_KEEP_SIZE, FALLOC_FL_KEEP_SIZE));
    uint64_t offset = pick_size(twins), length = pick_size(twins);
    int ours = fs_fallocate(twins->fs, file->inode, mode, offset, length);
    same_result(twins, ours, kernel_fallocate(file->fd, mode, (off_t)offset, (off_t)length));
    do_set_times(twins, file); /* file systems differ in whether changing nothing sets the mtime */
}

static void do_copy(struct twins *twins, struct handle *file)
{
    const struct handle *source = &twins->files[below(twins, HANDLES)];
    off64_t from = (off64_t)pick_size(twins), to = (off64_t)pick_size(twins);
    size_t length = pick_size(twins);
    if (source->fd < 0)
        return;
    ssize_t ours =
        fs_copy(twins->fs, source->inode, (uint64_t)from, file->inode, (uint64_t)to, length);
    same_result(twins, ours, copy_file_range(source->fd, &from, file->fd, &to, length, 0));
}

/* ---- The run ---- */

enum target {
    ON_DIRECTORY,
    ON_FILE,
    ON_EITHER
};

static void do_read(struct twins *twins, struct handle *file)
{
    same_contents(twins, file);
}

static const struct operation {
    const char *name;
    void (*run)(struct twins *twins, struct handle *handle);
    enum target target;
    unsigned weight;
} operations[] = {
    {"lookup", do_lookup, ON_DIRECTORY, 10},
    {"make", do_make, ON_DIRECTORY, 14},
    {"tmpfile", do_tmpfile, ON_DIRECTORY, 1},
    {"remove", do_remove, ON_DIRECTORY, 14},
    {"rename", do_rename, ON_DIRECTORY, 20},
    {"list", do_list, ON_DIRECTORY, 1},
    {"link", do_link, ON_FILE, 3},
    {"chmod", do_chmod, ON_EITHER, 2},
    {"chown", do_chown, ON_EITHER, 2},
    {"set times", do_set_times, ON_EITHER, 6},
    {"xattr", do_xattr, ON_EITHER, 6},
    {"write", do_write, ON_FILE, 10},
    {"truncate", do_truncate, ON_FILE, 3},
    {"fallocate", do_fallocate, ON_FILE, 3},
    {"copy", do_copy, ON_FILE, 2},
    {"read", do_read, ON_FILE, 3},
};

static void step(struct twins *twins)
{
    const struct operation *operation;
    do
        operation = &operations[below(twins, COUNT_OF(operations))];
    while (below(twins, 20) >= operation->weight);
    bool on_file = operation->target == ON_EITHER ? below(twins, 2) : operation->target == ON_FILE;
    struct handle *handle = on_file ? &twins->files[below(twins, HANDLES)] : pick_directory(twins);
    if (handle->fd < 0)
        return;
    twins->operation = operation->name;
    twins->caller.umask = (uint32_t)PICK(twins, 0, 022, 077);
    umask(twins->caller.umask);
    operation->run(twins, handle);
    same_handle(twins, handle);
}

static void compare_and_release(struct twins *twins)
{
    twins->operation = "comparing the trees";
    for (unsigned i = 0; i < HANDLES; i++) {
        if (twins->files[i].fd >= 0)
            same_contents(twins, &twins->files[i]);
        release(twins, &twins->files[i]);
        if (i > 0)
            release(twins, &twins->directories[i]);
    }
    same_directory(twins, &twins->directories[0], true);
}

/* Dying with files open leaves their deletion to the next opening. */
static void restart(struct twins *twins)
{
    for (unsigned i = 0; i < HANDLES; i++) {
        if (twins->files[i].fd >= 0)
            close(twins->files[i].fd);
        twins->files[i].fd = -1;
        if (i > 0)
            release(twins, &twins->directories[i]);
    }
    fixture_reopen(twins->fixture, below(twins, 3) > 0);
    twins->fs = twins->fixture->fs;
    compare_and_release(twins);
}

/* tmpfs is the quicker, but has user attributes only since Linux 6.6. */
static const char *make_reference(void)
{
    const char *path = scratch_path(POOL_MEMORY);
    assert_int_equal(mkdir(path, 0755), 0);
    if (setxattr(path, "user.probe", "", 0, 0) == 0 && removexattr(path, "user.probe") == 0)
        return path;
    assert_int_equal(rmdir(path), 0);
    path = scratch_path(POOL_FILE);
    assert_int_equal(mkdir(path, 0755), 0);
    return path;
}

/* Through descriptors, as the tree may be deeper than a path can be long. */
static void remove_reference(int parent, const char *name)
{
    if (unlinkat(parent, name, 0) == 0)
        return;
    DIR *stream = fdopendir(openat(parent, name, O_RDONLY | O_DIRECTORY | O_NOFOLLOW));
    assert_non_null(stream);
    for (const struct dirent *entry; (entry = readdir(stream));)
        if (entry->d_name[0] != '.')
            remove_reference(dirfd(stream), entry->d_name);
    closedir(stream);
    assert_int_equal(unlinkat(parent, name, AT_REMOVEDIR), 0);
}

void differential_run(struct fixture *fixture, uint64_t seed, unsigned steps)
{
    struct twins twins = {.fixture = fixture,
                          .fs = fixture->fs,
                          .caller = {.uid = geteuid(), .gid = getegid()},
                          .chance = hash_mix(seed),
                          .seed = seed,
                          .noise = malloc(3 * BYTES_MAX)};
    mode_t old_umask = umask(0);
    const char *reference = make_reference();
    assert_non_null(twins.noise);
    twins.ours = twins.noise + BYTES_MAX;
    twins.theirs = twins.ours + BYTES_MAX;
    chance_fill(&twins.chance, twins.noise, 2 * MIB);
    for (unsigned i = 0; i < HANDLES; i++)
        twins.files[i].fd = twins.directories[i].fd = -1;
    twins.directories[0] = (struct handle){.fd = open(reference, O_RDONLY), .inode = FS_ROOT};

    for (twins.step = 1; twins.step <= steps; twins.step++) {
        step(&twins);
        if (twins.step % 2500 == 0)
            restart(&twins);
    }
    compare_and_release(&twins);
    assert_true(twins.successes > steps / 4);
    fixture_empty(fixture);

    close(twins.directories[0].fd);
    remove_reference(AT_FDCWD, reference);
    free(twins.noise);
    umask(old_umask);
}
