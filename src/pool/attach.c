/*
 * Clients. Each holds a read lock on one byte far past the end of the pool's file. The lock belongs
 * to the open file, which the mapping keeps open, so it tells any owner, now or later, whether the
 * client can still store to the pool.
 */
#include "pool_private.h"

#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define CLIENTS_AT ((uint64_t)1 << 50)
#define CLIENTS_SPAN ((uint64_t)1 << 60)

static struct flock client_lock(short type, uint64_t client, uint64_t count)
{
    return (struct flock){.l_type = type,
                          .l_whence = SEEK_SET,
                          .l_start = (off_t)(CLIENTS_AT + client % CLIENTS_SPAN),
                          .l_len = (off_t)count};
}

static bool is_locked(const struct pool *pool, uint64_t client, uint64_t count)
{
    struct flock lock = client_lock(F_WRLCK, client, count);
    return fcntl(pool->fd, F_OFD_GETLK, &lock) < 0 || lock.l_type != F_UNLCK;
}

bool pool_client_lives(const struct pool *pool, uint64_t client)
{
    return is_locked(pool, client, 1);
}

bool pool_has_clients(const struct pool *pool)
{
    return is_locked(pool, 0, CLIENTS_SPAN);
}

static uint64_t identity_of(int fd)
{
    struct stat status;
    return fstat(fd, &status) < 0 ? 0 : hash_mix(status.st_dev) ^ status.st_ino;
}

static int map_for_client(struct pool *pool, uint64_t size, struct error *error)
{
    TRY(pool_map(pool, size, error));
    if (madvise(pool->data, pool->size_max, MADV_DONTFORK) < 0)
        return error_set(error, -errno, "cannot map pool '%s': %m", pool->private->name);
    __atomic_store_n(&pool->size_now, size, __ATOMIC_RELEASE);
    return 0;
}

static int attach(struct pool *pool, uint64_t *client, struct error *error)
{
    TRY(pool_file_open(pool, error));
    TRY(pool_super_read(pool, error));
    pool->private->identity = identity_of(pool->fd);
    int result = random_bytes(client, sizeof *client);
    struct flock lock = client_lock(F_RDLCK, *client, 1);
    if (result == 0 && fcntl(pool->fd, F_OFD_SETLK, &lock) < 0)
        result = -errno;
    if (result < 0)
        return error_set(error, result, "cannot lock pool '%s': %s", pool->private->name,
                         strerror(-result));
    return map_for_client(pool, pool->super.size, error);
}

int pool_attach(const char *path, struct pool **out, uint64_t *client, struct error *error)
{
    struct pool *pool = NULL;
    int result = pool_new(path, &(struct pool_options){0}, &pool, error);
    if (result != 0)
        return result;
    pool->private->attached = true;
    result = attach(pool, client, error);
    if (result < 0)
        pool_close(pool);
    else
        *out = pool;
    return result;
}

void pool_attach_close_fd(struct pool *pool)
{
    if (pool->fd >= 0)
        close(pool->fd);
    pool->fd = -1;
}

int pool_attach_extend(struct pool *pool, uint64_t size)
{
    if (size <= pool_size(pool))
        return 0;
    if (size > pool->size_max)
        return -EFBIG;
    pool_attach_close_fd(pool);
    pool->fd = open(pool->private->path, O_RDWR | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
    if (pool->fd < 0)
        return -errno;
    bool same = identity_of(pool->fd) == pool->private->identity;
    int result = same ? map_for_client(pool, size, NULL) : -ESTALE;
    pool_attach_close_fd(pool);
    return result;
}
