#include <glob.h>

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

static bool is_prefaulting(void)
{
    glob_t threads = {0};
    bool found = false;
    (void)glob("/proc/self/task/*/comm", 0, NULL, &threads);
    for (size_t i = 0; i < threads.gl_pathc && !found; i++) {
        char name[32];
        FILE *file = fopen(threads.gl_pathv[i], "re");
        if (!file)
            continue;
        found = fgets(name, sizeof(name), file) && strcmp(name, "prefault\n") == 0;
        fclose(file);
    }
    globfree(&threads);
    return found;
}

struct fs *pool_use(const char *path, struct names_options options)
{
    const struct fs_options as_mounted = {.store.pool.prefault = true, .names = options};
    struct error error;
    struct fs *fs = NULL;
    must_pool(fs_open(path, &as_mounted, &fs, &error), &error);
    do
        usleep(10000);
    while (is_prefaulting());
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
