/* libadapt's direct files: opening, reading and writing. */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "client_private.h"

static_assert(ADAPT_FILE_ATOMIC_MAX <= DIRECT_SERVICE_READ_MAX, "the daemon reads it in one step");

/* A lease that serves fewer calls than this has cost more than it saved. */
#define CALLS_TO_PAY 16U
#define PENALTY_MAX 256U
#define OPEN_FLAGS (O_ACCMODE | O_CREAT | O_EXCL | O_TRUNC | O_NOFOLLOW | O_CLOEXEC)

/* ---- Mounts ---- */

static int open_mount(const char *path, struct adapt_mount *mount, struct error *error)
{
    struct stat status;
    if (stat(path, &status) < 0)
        return error_set(error, -errno, "%s: %m; name a file of a mounted pool", ESCAPED(path));
    mount->device = status.st_dev;
    int result = client_connect(status.st_dev, -1, &mount->client, error);
    if (result == -EMEDIUMTYPE)
        return error_set(error, result,
                         "%s is not on an adaptfs mount; `findmnt -t %s` lists those",
                         ESCAPED(path), CONTROL_FS_TYPE);
    return 0;
}

int adapt_mount_open(const char *path, adapt_mount **out, adapt_message *message)
{
    struct error error = {""};
    struct adapt_mount *mount = calloc(1, sizeof(*mount));
    int result = mount ? open_mount(path, mount, &error)
                       : error_set(&error, -ENOMEM, "not enough memory to open a mount");
    if (message)
        (void)snprintf(message->text, sizeof(message->text), "%s", error.text);
    if (result < 0)
        free(mount);
    *out = result < 0 ? NULL : mount;
    return result;
}

void adapt_mount_close(adapt_mount *mount)
{
    if (mount && mount->client)
        client_disconnect(mount->client);
    free(mount);
}

int adapt_mount_is_direct(const adapt_mount *mount)
{
    return mount->client && client_is_usable(mount->client);
}

/* ---- Opening ---- */

static int check_opened(const adapt_mount *mount, int fd, struct stat *status)
{
    if (fstat(fd, status) < 0)
        return -errno;
    if (status->st_dev != mount->device)
        return -EXDEV;
    if (!S_ISREG(status->st_mode))
        return S_ISDIR(status->st_mode) ? -EISDIR : -EINVAL;
    return 0;
}

int adapt_file_open(adapt_mount *mount, const char *path, int flags, mode_t mode, adapt_file **out)
{
    *out = NULL;
    if (flags & ~OPEN_FLAGS || (flags & O_ACCMODE) == O_ACCMODE)
        return -EINVAL;
    /* A pipe must not block the refusal, and a file elsewhere must not be emptied before it. */
    int fd = open(path, (flags & ~O_TRUNC) | O_CLOEXEC | O_NONBLOCK | O_NOCTTY, mode);
    if (fd < 0)
        return -errno;
    struct stat status;
    int result = check_opened(mount, fd, &status);
    if (result == 0 && flags & O_TRUNC && ftruncate(fd, 0) < 0)
        result = -errno;
    struct adapt_file *file = result == 0 ? calloc(1, sizeof(*file)) : NULL;
    if (!file) {
        close(fd);
        return result < 0 ? result : -ENOMEM;
    }
    file->client = mount->client;
    file->fd = fd;
    file->readable = (flags & O_ACCMODE) != O_WRONLY;
    file->writable = (flags & O_ACCMODE) != O_RDONLY;
    pthread_mutex_init(&file->mutex, NULL);
    if (file->client)
        direct_file_init(&file->direct, &file->client->port, SNODE((uint32_t)status.st_ino));
    *out = file;
    return 0;
}

int adapt_file_close(adapt_file *file)
{
    if (!file)
        return 0;
    adapt_file_unmap(file);
    if (file->client)
        direct_file_destroy(&file->direct);
    int result = close(file->fd) < 0 ? -errno : 0;
    pthread_mutex_destroy(&file->mutex);
    free(file);
    return result;
}

/* ---- Leases. Threads may lose each other's counts, which only shifts the next try. ---- */

#define LOAD(field) __atomic_load_n(&(field), __ATOMIC_RELAXED)
#define STORE(field, value) __atomic_store_n(&(field), (value), __ATOMIC_RELAXED)

static ssize_t note_served(struct backoff *backoff, ssize_t result)
{
    unsigned served = LOAD(backoff->served);
    if (result >= 0 && served < CALLS_TO_PAY)
        STORE(backoff->served, served + 1);
    return result;
}

static bool get_lease(adapt_file *file, struct backoff *backoff, enum lease_kind kind)
{
    unsigned left = LOAD(backoff->calls_left);
    if (left > 0) {
        STORE(backoff->calls_left, left - 1);
        return false;
    }
    unsigned penalty = LOAD(backoff->served) >= CALLS_TO_PAY ? 0 : LOAD(backoff->penalty);
    STORE(backoff->calls_left, penalty);
    STORE(backoff->penalty, MIN(2 * penalty + 1, PENALTY_MAX));
    STORE(backoff->served, 0);
    return client_lease(&file->direct, kind, file->fd) == 0;
}

/* ---- Reading ---- */

static ssize_t read_part(adapt_file *file, void *out, size_t size, uint64_t offset)
{
    if (file->client) {
        struct iovec piece = {out, size};
        ssize_t count = direct_file_read(&file->direct, offset, &piece, 1);
        if (count == -EAGAIN && get_lease(file, &file->reads, LEASE_READ))
            count = direct_file_read(&file->direct, offset, &piece, 1);
        if (note_served(&file->reads, count) >= 0)
            return count;
        do
            count = client_read_through(file->client, file->direct.inode, offset, out, size);
        while (count == -EAGAIN);
        /* The kernel's cache outlives the daemon, and would hide that the file has moved on. */
        if (!direct_owner_lives(file->client->port.board))
            return -ENOTCONN;
        if (count != -ECONNRESET)
            return count;
    }
    ssize_t count = TEMP_FAILURE_RETRY(pread(file->fd, out, size, (off_t)offset));
    return count < 0 ? -errno : count;
}

ssize_t adapt_file_read(adapt_file *file, void *out, size_t size, uint64_t offset)
{
    if (!file->readable)
        return -EBADF;
    if (size > SSIZE_MAX || offset > INT64_MAX - size)
        return -EINVAL;
    size_t done = 0;
    while (done < size) {
        size_t part = MIN(size - done, ADAPT_FILE_ATOMIC_MAX);
        ssize_t count = read_part(file, (char *)out + done, part, offset + done);
        if (count < 0)
            return count;
        done += (size_t)count;
        if ((size_t)count < part)
            break;
    }
    return (ssize_t)done;
}

/* ---- Writing ---- */

/* By number, as adapt-run might serve a pwrite itself and leave the daemon expecting it. */
static ssize_t write_by_kernel(adapt_file *file, int flags, const void *bytes, size_t size,
                               uint64_t offset)
{
    if (flags != file->status_flags && fcntl(file->fd, F_SETFL, flags) < 0)
        return -errno;
    file->status_flags = flags;
    ssize_t count = TEMP_FAILURE_RETRY(syscall(SYS_pwrite64, file->fd, bytes, size, offset));
    return count < 0 ? -errno : count;
}

/* Unlike one past the cache, this shows no reader zeros. -EAGAIN if it might not arrive whole. */
static ssize_t append_through_cache(adapt_file *file, const void *bytes, size_t size)
{
    if (client_intend(file->client, file->direct.inode, bytes, size) < 0)
        return -EAGAIN;
    ssize_t count = write_by_kernel(file, O_APPEND, bytes, size, 0);
    if (count == DIRECT_STORED_WHOLE)
        return (ssize_t)size;
    if (count != (ssize_t)size)
        (void)!client_intend(file->client, file->direct.inode, bytes, 0);
    return count;
}

static ssize_t append_by_kernel(adapt_file *file, const void *bytes, size_t size)
{
    /* The kernel appends at the size that it remembers. */
    struct stat status;
    if (file->outgrew_kernel && fstat(file->fd, &status) < 0)
        return -errno;
    file->outgrew_kernel = false;
    if (!file->client)
        return write_by_kernel(file, O_APPEND, bytes, size, 0);
    ssize_t count = append_through_cache(file, bytes, size);
    return count == -EAGAIN ? write_by_kernel(file, O_APPEND | O_DIRECT, bytes, size, 0) : count;
}

/* Past the cache the kernel sends a write as one request, which the daemon makes atomic. */
static ssize_t write_with_flags(adapt_file *file, const void *bytes, size_t size, uint64_t offset)
{
    pthread_mutex_lock(&file->mutex);
    ssize_t count = offset == DIRECT_APPEND
                        ? append_by_kernel(file, bytes, size)
                        : write_by_kernel(file, file->client ? O_DIRECT : 0, bytes, size, offset);
    pthread_mutex_unlock(&file->mutex);
    return count;
}

static ssize_t write_through_mount(adapt_file *file, const void *bytes, size_t size,
                                   uint64_t offset)
{
    /* A request holds only so many pages of the caller's memory, however full they are. */
    if (!file->client || (uintptr_t)bytes % POOL_PAGE + size <= ADAPT_FILE_ATOMIC_MAX)
        return write_with_flags(file, bytes, size, offset);
    void *aligned = aligned_alloc(POOL_PAGE, ADAPT_FILE_ATOMIC_MAX);
    if (!aligned)
        return -ENOMEM;
    ssize_t count = write_with_flags(file, memcpy(aligned, bytes, size), size, offset);
    free(aligned);
    return count;
}

static bool let_grow(adapt_file *file)
{
    pthread_mutex_lock(&file->mutex);
    bool granted = client_let_grow(&file->direct, file->fd) == 0;
    file->outgrew_kernel |= granted;
    pthread_mutex_unlock(&file->mutex);
    return granted;
}

static ssize_t write_direct(adapt_file *file, const void *bytes, size_t size, uint64_t offset)
{
    struct iovec piece = {(void *)bytes, size};
    ssize_t count = direct_file_write(&file->direct, &offset, &piece, 1);
    if (count == -EUSERS && let_grow(file))
        count = direct_file_write(&file->direct, &offset, &piece, 1);
    return count;
}

static ssize_t write_part(adapt_file *file, const void *bytes, size_t size, uint64_t offset)
{
    if (file->client) {
        ssize_t count = write_direct(file, bytes, size, offset);
        if (count == -EAGAIN && get_lease(file, &file->writes, LEASE_WRITE))
            count = write_direct(file, bytes, size, offset);
        if (note_served(&file->writes, count) >= 0)
            return count;
    }
    return write_through_mount(file, bytes, size, offset);
}

static ssize_t write_parts(adapt_file *file, const void *bytes, size_t size, uint64_t offset)
{
    if (!file->writable)
        return -EBADF;
    size_t done = 0;
    while (done < size) {
        ssize_t count =
            write_part(file, (const char *)bytes + done, MIN(size - done, ADAPT_FILE_ATOMIC_MAX),
                       offset == DIRECT_APPEND ? offset : offset + done);
        if (count <= 0)
            return done ? (ssize_t)done : count;
        done += (size_t)count;
    }
    return (ssize_t)done;
}

ssize_t adapt_file_write(adapt_file *file, const void *bytes, size_t size, uint64_t offset)
{
    if (size > SSIZE_MAX || offset > INT64_MAX - size)
        return -EINVAL;
    return write_parts(file, bytes, size, offset);
}

ssize_t adapt_file_append(adapt_file *file, const void *bytes, size_t size)
{
    return size > SSIZE_MAX ? -EINVAL : write_parts(file, bytes, size, DIRECT_APPEND);
}

int adapt_file_size(adapt_file *file, uint64_t *size)
{
    struct direct_status own;
    if (file->client && direct_file_status(&file->direct, &own) == 0) {
        *size = own.size;
        return 0;
    }
    struct stat status;
    if (fstat(file->fd, &status) < 0)
        return -errno;
    *size = (uint64_t)status.st_size;
    return 0;
}

int adapt_file_sync(adapt_file *file)
{
    if (file->client && direct_file_sync(&file->direct) == 0)
        return 0;
    if (file->client && !direct_owner_lives(file->client->port.board))
        return -ENOTCONN;
    return fsync(file->fd) < 0 ? -errno : 0;
}
