#include <sys/mman.h>

#include "namespace.h"

const struct fs_caller user = {.uid = 1000, .gid = 1000};

void must(long long result, const char *what)
{
    if (result >= 0)
        return;
    fprintf(stderr, "namespace: %s: %s\n", what, strerror((int)-result));
    exit(1);
}

void *must_append(struct vec *vec, size_t item_size)
{
    void *item = vec_append(vec, item_size, 1);
    must(item ? 0 : -ENOMEM, "growing a list");
    return item;
}

static void must_pool(int result, const struct error *error)
{
    if (result >= 0)
        return;
    fprintf(stderr, "namespace: %s\n", error->text);
    exit(1);
}

void pool_make(const char *path, uint64_t size)
{
    struct error error;
    must_pool(fs_create_pool(path, &(struct pool_recipe){.size = size}, NULL, &error), &error);
}

struct fs *pool_use(const char *path, struct names_options options)
{
    struct error error;
    struct fs *fs = NULL;
    must_pool(
        fs_open(path, &(struct fs_options){.names = options, .atime = FS_NOATIME}, &fs, &error),
        &error);
    /* A mount does this from a thread; a kernel without it only makes the first touches slower. */
    (void)madvise(fs->store.pool->data, pool_size(fs->store.pool), MADV_POPULATE_WRITE);
    return fs;
}

snode_id make(struct fs *fs, snode_id directory, const char *name, uint32_t type)
{
    struct fs_attr attr;
    MUST(fs_make(fs, &user, directory, name, &(struct fs_new){.mode = type | 0755}, &attr));
    return attr.inode;
}

uint64_t random_below(uint64_t *state, uint64_t limit)
{
    return (hash_mix(++*state) >> 32) * limit >> 32;
}

void print_figure(const char *row, const char *side, double value)
{
    printf("%s %s %.4f\n", row, side, value);
}
