/* The public API: files, and on a mount the translation between the caller's paths and the pool's.
 */
#include <stdio.h>
#include <stdlib.h>

#include "api.h"

/* What follows `prefix` in `path`, starting with its slash, or NULL if the path is not below it. */
static const char *below(const char *path, const char *prefix)
{
    size_t length = strcmp(prefix, "/") == 0 ? 0 : strlen(prefix);
    if (strncmp(path, prefix, length) != 0 || (path[length] != '/' && path[length] != '\0'))
        return NULL;
    return strcmp(path + length, "/") == 0 ? "" : path + length;
}

/* Moves a path from below one directory to below another. 0 if it is not below `from`. */
static int rebase(const char *path, const char *from, const char *to, char **out)
{
    const char *rest = below(path, from);
    char *moved;
    if (!rest)
        return 0;
    if (asprintf(&moved, "%s%s", strcmp(to, "/") == 0 && rest[0] ? "" : to, rest) < 0)
        return ADAPT_NO_MEMORY;
    free(*out);
    *out = moved;
    return 1;
}

struct translation {
    const struct remote *remote;
    const char *path;
    char *result;
};

/* A later mount covers an earlier one, so the last that fits counts. */
static int into_pool(void *context, const struct control_mount *mount)
{
    struct translation *translation = context;
    if (mount->device == translation->remote->device)
        TRY(rebase(translation->path, mount->point, mount->root, &translation->result));
    return 0;
}

static int path_in_pool(const struct remote *remote, const char *path, char **out)
{
    char *real = realpath(path, NULL);
    if (!real)
        return -errno;
    struct translation translation = {remote, real, NULL};
    struct stat status;
    int result = stat(real, &status) < 0 ? -errno : 0;
    if (result == 0 && status.st_dev == remote->device)
        result = control_each_mount(into_pool, &translation);
    free(real);
    *out = translation.result;
    return result == 0 && !*out ? ADAPT_FOREIGN : result;
}

int adapt_file_find(adapt_pool *pool, const char *path, adapt_node *file)
{
    if (!pool || !path)
        return ADAPT_INVALID;
    char *translated = NULL;
    union answer answer;
    int result = pool->engine ? 0 : path_in_pool(&pool->remote, path, &translated);
    struct call call = {.input = adapt_text(translated ? translated : path), .answer = &answer};
    if (result == 0)
        result = pool_call(pool, OP_FILE_FIND, &call);
    if (result == 0)
        *file = answer.node;
    free(translated);
    return result;
}

int adapt_offset_owner(adapt_pool *pool, uint64_t offset, adapt_owner_info *info)
{
    union answer answer;
    if (!info)
        return ADAPT_INVALID;
    TRY(pool_call(pool, OP_OFFSET_OWNER,
                  &(struct call){.request.number = offset, .answer = &answer}));
    *info = answer.owner_info;
    return 0;
}

struct own_mount {
    const struct remote *remote;
    char *root;
};

static int note_root(void *context, const struct control_mount *mount)
{
    struct own_mount *own = context;
    if (mount->device != own->remote->device || strcmp(mount->point, own->remote->point) != 0)
        return 0;
    own->root = strdup(mount->root);
    return own->root ? 1 : ADAPT_NO_MEMORY;
}

static int deliver_paths(adapt_bytes listing, const char *root, const char *point,
                         adapt_path_found *found, void *context)
{
    for (size_t at = 0; listing.size - at >= sizeof(struct listed_path);) {
        const struct listed_path *listed = (const void *)((const uint8_t *)listing.data + at);
        const char *path = (const char *)(listed + 1);
        at += sizeof(*listed);
        if (listed->size == 0 || listed->size > round_down(listing.size - at, 8) ||
            path[listed->size - 1] != '\0')
            return -EPROTO;
        at += round_up(listed->size, 8);
        char *moved = NULL;
        TRY(rebase(path, root, point, &moved));
        if (moved)
            found(context, listed->index, moved);
        free(moved);
    }
    return 0;
}

int adapt_file_paths(adapt_pool *pool, const adapt_node *files, size_t count,
                     adapt_path_found *found, void *context)
{
    if (!pool || !found || count > ADAPT_NODE_SIZE_MAX / sizeof(*files))
        return ADAPT_INVALID;
    struct own_mount own = {&pool->remote, NULL};
    if (!pool->engine) {
        TRY(control_each_mount(note_root, &own));
        if (!own.root)
            return ADAPT_DISCONNECTED;
    }
    struct vec listing = {0};
    struct call call = {.input = adapt_bytes_of(files, count * sizeof(*files)), .heap = &listing};
    int result = pool_call(pool, OP_FILE_PATHS, &call);
    if (result == 0)
        result = deliver_paths(call.output, own.root ? own.root : "/",
                               own.root ? pool->remote.point : "/", found, context);
    vec_free(&listing);
    free(own.root);
    return result;
}
