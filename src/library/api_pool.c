/* The public API: opening and closing pools. */
#include <stdio.h>
#include <stdlib.h>

#include "api.h"
#include "direct.h"

#define OPEN_FLAGS_KNOWN (2U * ADAPT_OPEN_AS_USER - 1)

static bool process_in_group(void *context, uint32_t gid)
{
    const struct vec *groups = context;
    for (size_t i = 0; i < groups->count; i++)
        if (((const gid_t *)groups->items)[i] == gid)
            return true;
    return false;
}

static int learn_identity(adapt_pool *pool, const adapt_options *options)
{
    if (options->flags & ADAPT_OPEN_AS_USER) {
        pool->identity.caller = (struct fs_caller){.uid = options->uid, .gid = options->gid};
        return 0;
    }
    pool->identity.caller = (struct fs_caller){
        .uid = geteuid(), .gid = getegid(), .in_group = process_in_group, .context = &pool->groups};
    int count = getgroups(0, NULL);
    if (count > 0) {
        TRY(vec_reserve(&pool->groups, sizeof(gid_t), (size_t)count));
        count = getgroups(count, pool->groups.items);
    }
    pool->groups.count = (size_t)MAX(count, 0);
    return 0;
}

static int check_options(const adapt_options *options, struct error *error)
{
    static const adapt_options zeros;
    if (options->flags & ~OPEN_FLAGS_KNOWN ||
        memcmp(options->reserved, zeros.reserved, sizeof(zeros.reserved)) != 0)
        return error_set(error, ADAPT_INVALID,
                         "the options have flags or fields that libadapt %s does not know; start "
                         "from all zeros",
                         ADAPT_VERSION);
    if (options->flags & ADAPT_OPEN_CREATE && options->flags & ADAPT_OPEN_READ_ONLY)
        return error_set(error, ADAPT_INVALID,
                         "a pool cannot be created read-only; leave out one of the two flags");
    return 0;
}

static int pool_new(const adapt_options *options, adapt_pool **out, struct error *error)
{
    TRY(check_options(options, error));
    adapt_pool *pool = calloc(1, sizeof(*pool));
    if (!pool || learn_identity(pool, options) < 0) {
        free(pool);
        return error_set(error, ADAPT_NO_MEMORY, "not enough memory to open the pool");
    }
    pool->flags = options->flags;
    *out = pool;
    return 0;
}

static int hand_over(adapt_pool *pool, int result, adapt_pool **out)
{
    if (result < 0)
        (void)adapt_close(pool);
    else
        *out = pool;
    return result;
}

int library_attach(struct fs *fs, const adapt_options *options, adapt_pool **out,
                   struct error *error)
{
    adapt_pool *pool = NULL;
    TRY(pool_new(options ? options : &(adapt_options){0}, &pool, error));
    return hand_over(pool, engine_start(fs, &pool->engine, error), out);
}

static int open_mounted(adapt_pool *pool, const char *path, struct error *error)
{
    if (pool->flags & ADAPT_OPEN_AS_USER)
        return error_set(error, ADAPT_INVALID,
                         "'%s' is a mount, whose daemon knows the caller; leave out "
                         "ADAPT_OPEN_AS_USER",
                         ESCAPED(path));
    return remote_open(&pool->remote, path, error);
}

struct mount_search {
    struct stat pool;
    char point[PATH_MAX];
};

static int serves_pool(void *context, const struct control_mount *mount)
{
    struct mount_search *search = context;
    struct stat status;
    if (stat(mount->pool, &status) < 0 || status.st_dev != search->pool.st_dev ||
        status.st_ino != search->pool.st_ino)
        return 0;
    (void)snprintf(search->point, sizeof(search->point), "%s", mount->point);
    return 1;
}

static int open_owned(adapt_pool *pool, const char *path, struct error *error)
{
    /* A program that does not use files should not find them rearranged. */
    struct fs_options options = {
        .store.pool = {.inspect = pool->flags & ADAPT_OPEN_READ_ONLY,
                       .prefault = pool->flags & ADAPT_OPEN_PREFAULT},
        .names.sans_off = true,
    };
    int result = fs_open(path, &options, &pool->owned, error);
    if (result < 0)
        return result == -EBUSY ? ADAPT_IN_USE : result;
    pool_prefault_wait(pool->owned->store.pool);
    TRY(direct_recover(pool->owned, error));
    return engine_start(pool->owned, &pool->engine, error);
}

static int open_path(adapt_pool *pool, const char *path, uint64_t size, struct error *error)
{
    struct mount_search search;
    bool exists = stat(path, &search.pool) == 0;
    if (pool->flags & ADAPT_OPEN_CREATE && exists && pool->flags & ADAPT_OPEN_EXCLUSIVE)
        return error_set(error, ADAPT_EXISTS,
                         "'%s' exists already; open it, or choose another name", ESCAPED(path));
    if (pool->flags & ADAPT_OPEN_CREATE && !exists) {
        int result = fs_create_pool(path, &(struct pool_recipe){.size = size}, NULL, error);
        TRY(result == -EBUSY ? ADAPT_IN_USE : result);
    }
    if (exists && S_ISDIR(search.pool.st_mode))
        return open_mounted(pool, path, error);
    /* A mount whose daemon has died holds the pool no longer. */
    if (exists && control_each_mount(serves_pool, &search) > 0 &&
        open_mounted(pool, search.point, error) == 0)
        return 0;
    return open_owned(pool, path, error);
}

int adapt_open(const char *path, const adapt_options *options, adapt_pool **pool,
               adapt_message *message)
{
    static const adapt_options defaults;
    struct error error = {""};
    adapt_pool *opened = NULL;
    options = options ? options : &defaults;
    int result = path && pool ? pool_new(options, &opened, &error) : ADAPT_INVALID;
    if (result == 0)
        result = hand_over(opened, open_path(opened, path, options->size, &error), pool);
    if (message)
        (void)snprintf(message->text, sizeof(message->text), "%s",
                       result == 0     ? ""
                       : error.text[0] ? error.text
                                       : adapt_strerror(result));
    return result;
}

int adapt_create(const char *path, uint64_t size, adapt_pool **pool, adapt_message *message)
{
    adapt_options options = {.size = size, .flags = ADAPT_OPEN_CREATE | ADAPT_OPEN_EXCLUSIVE};
    return adapt_open(path, &options, pool, message);
}

int adapt_close(adapt_pool *pool)
{
    if (!pool)
        return 0;
    int result = 0;
    if (pool->remote.point) {
        result = pool->remote.has_written ? adapt_sync(pool) : 0;
        remote_close(&pool->remote);
    }
    if (pool->engine)
        engine_stop(pool->engine);
    if (pool->owned)
        result = fs_close(pool->owned);
    vec_free(&pool->groups);
    free(pool);
    return result;
}

int adapt_sync(adapt_pool *pool)
{
    return pool_call(pool, OP_SYNC, &(struct call){0});
}

int adapt_pool_stat(adapt_pool *pool, adapt_pool_info *info)
{
    union answer answer;
    TRY(pool_call(pool, OP_POOL_STAT, &(struct call){.answer = &answer}));
    *info = answer.pool_info;
    return 0;
}

int adapt_collect(adapt_pool *pool, uint64_t *found)
{
    union answer answer;
    if (pool && pool->flags & ADAPT_OPEN_READ_ONLY)
        return ADAPT_READ_ONLY;
    TRY(pool_call(pool, OP_COLLECT, &(struct call){.answer = &answer}));
    if (found)
        *found = (uint64_t)answer.number;
    return 0;
}
