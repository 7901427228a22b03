/* The file or device under a pool: its medium, its lock and its space. */
#include "pool_private.h"

#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/sysmacros.h>
#include <unistd.h>

/*
 * Two bytes of the file carry locks, which die with the open file. A holder keeps the first until
 * it has closed the pool, and the second until it starts to. umount does not wait for the daemon,
 * so the next opener waits a little for one that has not heard yet, and long for one that is
 * writing its last checkpoint.
 */
enum {
    BYTE_OWNED,
    BYTE_STAYING
};
#define WAIT_STAYING_MS 1500
#define WAIT_LEAVING_MS 120000
#define WAIT_STEP_MS 2

#define ALLOCATE_STEP (256 * MIB)
#define HUGE_PAGES_PATIENCE_NS 2000000000U

static int lock_bytes(int fd, int command, struct flock *lock, short type, off_t at, off_t count)
{
    *lock = (struct flock){.l_type = type, .l_whence = SEEK_SET, .l_start = at, .l_len = count};
    return fcntl(fd, command, lock) == 0 ? 0 : -errno;
}

static int take_lock(const struct pool *pool, struct error *error)
{
    short type = pool->options.inspect ? F_RDLCK : F_WRLCK;
    for (unsigned waited = 0;; waited += WAIT_STEP_MS) {
        struct flock lock;
        int result = lock_bytes(pool->fd, F_OFD_SETLK, &lock, type, BYTE_OWNED, 2);
        if (result == 0)
            return 0;
        if (result != -EAGAIN && result != -EACCES)
            return error_set(error, result,
                             "cannot lock pool '%s': %s; keep it on a file system that has locks",
                             pool->private->name, strerror(-result));
        bool leaving = lock_bytes(pool->fd, F_OFD_GETLK, &lock, type, BYTE_STAYING, 1) == 0 &&
                       lock.l_type == F_UNLCK;
        if (waited >= (leaving ? WAIT_LEAVING_MS : WAIT_STAYING_MS))
            return error_set(error, -EBUSY,
                             "pool '%s' is in use by another process; unmount it or end that "
                             "process first",
                             pool->private->name);
        usleep(WAIT_STEP_MS * 1000);
    }
}

void pool_announce_close(struct pool *pool)
{
    struct flock lock;
    (void)lock_bytes(pool->fd, F_OFD_SETLK, &lock, F_UNLCK, BYTE_STAYING, 1);
}

/* A number that sysfs holds about a character device, or 0. */
static uint64_t device_number(dev_t device, const char *name)
{
    char text[128];
    (void)snprintf(text, sizeof text, "/sys/dev/char/%u:%u/%s", major(device), minor(device), name);
    int fd = open(text, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return 0;
    ssize_t got = read(fd, text, sizeof text - 1);
    close(fd);
    text[MAX(got, 0)] = '\0';
    return strtoull(text, NULL, 0);
}

static bool is_device_dax(const struct stat *status)
{
    char link[128];
    char target[PATH_MAX];
    if (!S_ISCHR(status->st_mode))
        return false;
    (void)snprintf(link, sizeof link, "/sys/dev/char/%u:%u/subsystem", major(status->st_rdev),
                   minor(status->st_rdev));
    return realpath(link, target) && strcmp(basename(target), "dax") == 0;
}

static int refuse_type(const struct pool *pool, const struct stat *status, struct error *error)
{
    const char *name = pool->private->name;
    if (S_ISREG(status->st_mode) || is_device_dax(status))
        return 0;
    if (S_ISDIR(status->st_mode))
        return error_set(error, -EISDIR, "'%s' is a directory, not a pool; name a pool file", name);
    if (S_ISBLK(status->st_mode))
        return error_set(error, -EINVAL,
                         "'%s' is a block device, not a pool; mount it (with -o dax if it is "
                         "persistent memory) and keep the pool in a file there",
                         name);
    return error_set(error, -EINVAL, "'%s' is not a pool: name a regular file or a device-DAX node",
                     name);
}

static bool accepts_map_sync(int fd)
{
    void *page = mmap(NULL, POOL_PAGE, PROT_READ, MAP_SHARED_VALIDATE | MAP_SYNC, fd, 0);
    return page != MAP_FAILED && munmap(page, POOL_PAGE) == 0;
}

static int detect_medium(struct pool *pool, struct error *error)
{
    struct pool_private *private = pool->private;
    struct stat status;
    struct statfs host;
    if (fstat(pool->fd, &status) < 0 || fstatfs(pool->fd, &host) < 0)
        return error_set(error, -errno, "cannot examine '%s': %m", private->name);
    TRY(refuse_type(pool, &status, error));

    private->capacity = (uint64_t)status.st_size;
    pool->alignment = (uint64_t)sysconf(_SC_PAGESIZE);
    if (pool->options.simulator) {
        pool->medium = pool->options.simulator->medium;
    } else if (S_ISCHR(status.st_mode)) {
        /* Older kernels give the alignment on the parent device only. */
        uint64_t alignment = device_number(status.st_rdev, "align");
        if (alignment == 0)
            alignment = device_number(status.st_rdev, "device/align");
        pool->alignment = alignment ? alignment : POOL_CHUNK;
        pool->medium = POOL_DAX;
        private->capacity = device_number(status.st_rdev, "size");
        private->is_device = true;
    } else if (host.f_type == HUGETLBFS_MAGIC) {
        pool->alignment = (uint64_t)host.f_bsize;
        pool->medium = POOL_MEMORY;
    } else if (host.f_type == TMPFS_MAGIC || host.f_type == RAMFS_MAGIC) {
        pool->medium = POOL_MEMORY;
    } else {
        private->map_sync = accepts_map_sync(pool->fd);
        pool->medium = private->map_sync ? POOL_DAX : POOL_FILE;
    }
    return 0;
}

int pool_file_open(struct pool *pool, struct error *error)
{
    const struct pool_private *private = pool->private;
    struct stat status;
    /* Looked at before it is opened, since opening a pipe or a device can block or act. */
    if (stat(private->path, &status) == 0)
        TRY(refuse_type(pool, &status, error));
    pool->fd = open(private->path, (pool->options.inspect ? O_RDONLY : O_RDWR) | O_CLOEXEC);
    if (pool->fd < 0 && errno == ENOENT)
        return error_set(error, -ENOENT,
                         "pool '%s' does not exist; make it with mkfs.adaptfs --size SIZE",
                         private->name);
    if (pool->fd < 0)
        return error_set(error, -errno, "cannot open pool '%s': %m; check its path and its mode",
                         private->name);
    if (!private->attached && !(pool->options.inspect && pool->options.repair))
        TRY(take_lock(pool, error));
    return detect_medium(pool, error);
}

int pool_file_create(struct pool *pool, struct error *error)
{
    struct pool_private *private = pool->private;
    /* Whoever can read the pool can read every file in it. */
    pool->fd = open(private->path, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (pool->fd < 0 && errno == EEXIST)
        return pool_file_open(pool, error);
    if (pool->fd < 0)
        return error_set(error, -errno,
                         "cannot make pool '%s': %m; name a file in a directory that you can write",
                         private->name);
    private->made_here = true;
    TRY(take_lock(pool, error));
    return detect_medium(pool, error);
}

/* Whether a regular file holds nothing but zeros. */
bool pool_file_is_blank(const struct pool *pool)
{
    static const char zeros[16 * KIB];
    char block[sizeof zeros];
    for (off_t at = 0;;) {
        at = lseek(pool->fd, at, SEEK_DATA);
        if (at < 0)
            return errno == ENXIO;
        ssize_t got = pread(pool->fd, block, sizeof block, at);
        if (got <= 0 || memcmp(block, zeros, (size_t)got) != 0)
            return got == 0;
        at += got;
    }
}

/* Cheapest while the file has no small pages yet. The prefaulting thread does what is left. */
static void start_with_huge_pages(const struct pool *pool, uint64_t from, uint64_t to,
                                  uint64_t deadline)
{
    for (uint64_t at = round_up(from, POOL_CHUNK); at + POOL_CHUNK <= to; at += POOL_CHUNK) {
        if (monotonic_ns() > deadline || fallocate(pool->fd, 0, (off_t)at, POOL_PAGE) < 0 ||
            !pool_gather_huge_page(pool, at))
            return;
    }
}

static int refuse_room(const struct pool *pool, uint64_t size, int code, struct error *error)
{
    struct statfs host = {0};
    if (code != ENOSPC || fstatfs(pool->fd, &host) < 0)
        return error_set(error, -code,
                         "cannot allocate %s for pool '%s': %s; choose a smaller size or another "
                         "place",
                         SIZE_TEXT(size), pool->private->name, strerror(code));
    return error_set(error, -ENOSPC,
                     "no room for pool '%s': it needs %s and its file system has %s free; choose a "
                     "smaller size or make space",
                     pool->private->name, SIZE_TEXT(size),
                     SIZE_TEXT(host.f_bavail * (uint64_t)host.f_bsize));
}

static int allocate_steps(const struct pool *pool, uint64_t size, const struct pool_recipe *recipe)
{
    uint64_t old_size = pool->private->capacity;
    uint64_t deadline = monotonic_ns() + HUGE_PAGES_PATIENCE_NS;
    if (size > old_size && ftruncate(pool->fd, (off_t)size) < 0)
        return errno;
    for (uint64_t at = 0; at < size; at += ALLOCATE_STEP) {
        uint64_t end = MIN(size, at + ALLOCATE_STEP);
        start_with_huge_pages(pool, MAX(at, old_size), end, deadline);
        int code = 0;
        do
            code = posix_fallocate(pool->fd, (off_t)at, (off_t)(end - at));
        while (code == EINTR);
        if (code != 0)
            return code;
        if (recipe && recipe->progress)
            recipe->progress(recipe->progress_context, end, size);
    }
    return 0;
}

/* A store into a hole on a full disk would be SIGBUS, so every byte gets its space now. */
int pool_file_allocate(struct pool *pool, uint64_t size, const struct pool_recipe *recipe,
                       struct error *error)
{
    struct pool_private *private = pool->private;
    struct stat status;
    struct statfs host;
    if (private->is_device)
        return 0;
    if (fstat(pool->fd, &status) < 0 || fstatfs(pool->fd, &host) < 0)
        return error_set(error, -errno, "cannot examine '%s': %m", private->name);
    size = round_up(size, pool->alignment);
    uint64_t held = (uint64_t)status.st_blocks * 512;
    if (held >= size && private->capacity >= size)
        return 0;
    if (host.f_blocks != 0 && size > held && size - held > host.f_bfree * (uint64_t)host.f_bsize)
        return refuse_room(pool, size, ENOSPC, error);

    int code = pool->options.simulator ? 0 : allocate_steps(pool, size, recipe);
    uint64_t capacity = code ? private->capacity : MAX(size, private->capacity);
    if (capacity != private->capacity || code != 0) {
        if (ftruncate(pool->fd, (off_t)capacity) < 0 && code == 0)
            code = errno;
    }
    if (code != 0)
        return refuse_room(pool, size, code, error);
    private->capacity = capacity;
    return 0;
}

/* Makes the file's size and its name in its directory durable. */
int pool_file_sync_name(const struct pool *pool)
{
    if (pool->private->is_device || pool->medium == POOL_MEMORY || pool->options.simulator)
        return 0;
    if (fsync(pool->fd) < 0)
        return -errno;
    char path[PATH_MAX];
    (void)snprintf(path, sizeof path, "%s", pool->private->path);
    int directory = pool->private->made_here ? open(dirname(path), O_RDONLY | O_CLOEXEC) : -1;
    if (directory < 0)
        return 0;
    int result = fsync(directory) < 0 && errno != EINVAL ? -errno : 0;
    close(directory);
    return result;
}
