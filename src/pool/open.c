/* Making, opening, extending and closing a pool. */
#include "pool_private.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

const char *pool_medium_name(enum pool_medium medium)
{
    static const char *const names[] = {
        [POOL_DAX] = "dax", [POOL_MEMORY] = "memory", [POOL_FILE] = "file"};
    return names[medium];
}

/* If the boot cannot be told, it counts as a new one: that costs only work that was not synced. */
static int read_boot_id(uint8_t boot_id[static 16])
{
    char text[36];
    int fd = open("/proc/sys/kernel/random/boot_id", O_RDONLY | O_CLOEXEC);
    bool known = fd >= 0 && read(fd, text, sizeof text) == sizeof text;
    if (fd >= 0)
        close(fd);
    if (!known)
        return random_bytes(boot_id, 16);
    uint64_t halves[2] = {hash_bytes(text, sizeof text, 0), hash_bytes(text, sizeof text, 1)};
    memcpy(boot_id, halves, sizeof halves);
    return 0;
}

int pool_new(const char *path, const struct pool_options *options, struct pool **out,
             struct error *error)
{
    struct pool *pool = calloc(1, sizeof *pool);
    struct pool_private *private = calloc(1, sizeof *private);
    char *path_copy = strdup(path);
    int result = pool && private && path_copy ? 0 : -ENOMEM;
    if (result == 0 && options->simulator)
        memcpy(pool->boot_id, options->simulator->boot_id, sizeof pool->boot_id);
    else if (result == 0)
        result = read_boot_id(pool->boot_id);
    if (result != 0) {
        free(pool);
        free(private);
        free(path_copy);
        (void)error_set(error, result, "cannot open pool '%s': %s", ESCAPED(path),
                        strerror(-result));
        return result;
    }
    pool->fd = -1;
    pool->options = *options;
    pool->private = private;
    private->path = path_copy;
    text_escape(private->name, sizeof private->name, path, strlen(path));
    *out = pool;
    return 0;
}

void pool_close(struct pool *pool)
{
    if (!pool)
        return;
    pool_prefault_stop(pool);
    if (pool->private->made_here)
        (void)unlink(pool->private->path);
    if (pool->fd >= 0)
        pool_announce_close(pool);
    pool_unmap(pool);
    if (pool->fd >= 0)
        close(pool->fd);
    free(pool->private->path);
    free(pool->private);
    free(pool);
}

static int finish_opening(struct pool *pool, int result, struct pool **out)
{
    if (result < 0) {
        pool_close(pool);
        return result;
    }
    pool_prefault_start(pool);
    *out = pool;
    return 0;
}

static int open_existing(struct pool *pool, struct error *error)
{
    TRY(pool_file_open(pool, error));
    TRY(pool_super_read(pool, error));
    pool->size_now = pool->super.size;
    TRY(pool_map(pool, pool->size_now, error));
    if (pool->options.inspect)
        return 0;
    pool_advise_opening(pool);
    /* A copy of a pool may have holes. */
    TRY(pool_file_allocate(pool, pool->size_now, NULL, error));
    if (pool_super_settle(pool) < 0)
        return error_set(error, -EIO, "cannot write to pool '%s'; check its medium",
                         pool->private->name);
    return 0;
}

int pool_open(const char *path, const struct pool_options *options, struct pool **out,
              struct error *error)
{
    struct pool *pool = NULL;
    int result = pool_new(path, options, &pool, error);
    return result != 0 ? result : finish_opening(pool, open_existing(pool, error), out);
}

static int refuse_size(const struct pool *pool, uint64_t size, struct error *error)
{
    const struct pool_private *private = pool->private;
    if (size < POOL_SIZE_MIN || size > POOL_SIZE_MAX)
        return error_set(error, -EINVAL,
                         "size %s is too %s for pool '%s'; choose one from 32 MiB to 16 TiB",
                         SIZE_TEXT(size), size < POOL_SIZE_MIN ? "small" : "large", private->name);
    if (private->is_device && size > private->capacity)
        return error_set(error, -ENOSPC, "no room for %s: device '%s' holds %s; choose less",
                         SIZE_TEXT(size), private->name, SIZE_TEXT(private->capacity));
    return 0;
}

static int refuse_overwriting(const struct pool *pool, bool force, struct error *error)
{
    const struct pool_private *private = pool->private;
    if (private->capacity == 0)
        return 0;
    if (force && pool_has_clients(pool))
        return error_set(error, -EBUSY,
                         "pool '%s' is still mapped by a direct client; end the processes that "
                         "`fuser` shows for it",
                         private->name);
    if (pool_super_present(pool))
        return force ? 0
                     : error_set(error, -EEXIST,
                                 "'%s' is a pool already; use --force to erase all that it holds",
                                 private->name);
    if (!private->is_device && !(force && pool_file_is_blank(pool)))
        return error_set(error, -EEXIST,
                         "'%s' exists and is not a pool; remove it or choose another name",
                         private->name);
    return 0;
}

/* A device cannot be removed first, so one that seems to hold something needs --force. */
static int refuse_used_device(const struct pool *pool, bool force, struct error *error)
{
    if (!pool->private->is_device || force)
        return 0;
    for (uint64_t at = 0; at < POOL_CHUNK; at++)
        if (pool->data[at] != 0)
            return error_set(error, -EEXIST,
                             "device '%s' holds data that is not a pool; use --force to erase it",
                             pool->private->name);
    return 0;
}

static int erase_old_contents(struct pool *pool)
{
    for (unsigned twin = 0; twin < 2; twin++)
        TRY(pool_write(pool, OFF(twin * POOL_TWIN_DISTANCE), NULL, POOL_PAGE));
    /* A crash here leaves the old pool whole, or no pool. */
    TRY(pool_barrier(pool, POINT_OTHER));
    return pool_write(pool, OFF(0), NULL, pool->super.map_at + pool_map_size(pool->super.size));
}

static int create_new(struct pool *pool, const struct pool_recipe *recipe, struct error *error)
{
    struct pool_private *private = pool->private;
    if (recipe->label && strlen(recipe->label) > POOL_LABEL_MAX)
        return error_set(error, -EINVAL, "label '%s' is too long; use at most %d bytes",
                         ESCAPED(recipe->label), POOL_LABEL_MAX);
    if (recipe->size != 0)
        TRY(refuse_size(pool, recipe->size, error));
    TRY(pool_file_create(pool, error));
    TRY(refuse_overwriting(pool, recipe->force, error));
    uint64_t size = recipe->size ? recipe->size : private->capacity;
    if (size == 0)
        return error_set(error, -EINVAL, "a new pool '%s' needs a size; give one, such as 4G",
                         private->name);
    TRY(refuse_size(pool, size, error));

    bool was_empty = private->capacity == 0;
    uint64_t usable = round_down(size, POOL_CHUNK);
    TRY(pool_map(pool, usable, error));
    TRY(refuse_used_device(pool, recipe->force, error));
    TRY(pool_file_allocate(pool, size, recipe, error));
    pool->size_now = usable;
    int result = pool_super_init(pool, usable, recipe);
    if (result == 0 && !was_empty)
        result = erase_old_contents(pool);
    size = round_up(size, pool->alignment);
    if (result == 0 && !private->is_device && private->capacity > size) {
        result = ftruncate(pool->fd, (off_t)size) < 0 ? -errno : 0;
        private->capacity = size;
    }
    if (result < 0)
        return error_set(error, result, "cannot format pool '%s': %s", private->name,
                         strerror(-result));
    return 0;
}

int pool_create(const char *path, const struct pool_recipe *recipe,
                const struct pool_options *options, struct pool **out, struct error *error)
{
    struct pool *pool = NULL;
    assert(!options->inspect);
    int result = pool_new(path, options, &pool, error);
    return result != 0 ? result : finish_opening(pool, create_new(pool, recipe, error), out);
}

int pool_extend(struct pool *pool, uint64_t size, struct error *error)
{
    const char *name = pool->private->name;
    if (pool->options.inspect || pool_failure(pool))
        return error_set(error, -EROFS, "pool '%s' is read-only, so it cannot grow", name);
    TRY(refuse_size(pool, size, error));
    if (size > pool->size_max)
        return error_set(error, -EFBIG,
                         "pool '%s' can grow to %s while it stays open; grow it that far, mount it "
                         "again, and go on",
                         name, SIZE_TEXT(pool->size_max));
    TRY(pool_map(pool, size, error));
    return pool_file_allocate(pool, size, NULL, error);
}

const char *pool_name(const struct pool *pool)
{
    return pool->private->name;
}
