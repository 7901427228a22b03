#include "support.h"

#include <ftw.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static struct {
    pid_t owner;
    char folders[2][256];
    struct vec paths;
} scratch;

void support_assert_ok(long long result, const char *call, const char *file, int line)
{
    if (result >= 0)
        return;
    print_error("%s gave %lld (%s)\n", call, result, strerror((int)-result));
    _fail(file, line);
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *where)
{
    (void)status, (void)type, (void)where;
    return remove(path);
}

static void remove_scratch(void)
{
    if (getpid() != scratch.owner)
        return;
    for (size_t i = 0; i < COUNT_OF(scratch.folders); i++)
        if (scratch.folders[i][0])
            (void)nftw(scratch.folders[i], remove_entry, 8, FTW_DEPTH | FTW_PHYS | FTW_MOUNT);
    for (size_t i = 0; i < scratch.paths.count; i++)
        free(((char **)scratch.paths.items)[i]);
    vec_free(&scratch.paths);
}

const char *scratch_path(enum pool_medium medium)
{
    char *folder = scratch.folders[medium == POOL_FILE];
    if (scratch.owner == 0) {
        scratch.owner = getpid();
        assert_int_equal(atexit(remove_scratch), 0);
    }
    if (!folder[0]) {
        /* Not /tmp, which is often a tmpfs. */
        const char *disk = getenv("ADAPT_TEST_DISK");
        if (!disk)
            disk = "/var/tmp";
        (void)snprintf(folder, sizeof scratch.folders[0], "%s/adaptfs-test.XXXXXX",
                       medium == POOL_FILE ? disk : "/dev/shm");
        assert_non_null(mkdtemp(folder));
    }
    char **path = vec_append(&scratch.paths, sizeof *path, 1);
    if (!path || asprintf(path, "%s/pool%zu", folder, scratch.paths.count) < 0)
        abort();
    return *path;
}

const char *scratch_store(struct store *store, enum pool_medium medium, uint64_t size,
                          const struct store_options *options)
{
    const char *path = scratch_path(medium);
    struct store_options defaults = {0};
    struct error error;
    if (store_create(store, path, &(struct pool_recipe){.size = size, .seed = 1},
                     options ? options : &defaults, &error) < 0)
        fail_msg("%s", error.text);
    assert_ok(store_publish(store));
    if (!store->pool->options.simulator)
        assert_int_equal(store->pool->medium, medium);
    return path;
}

void scratch_open(struct store *store, const char *path, const struct store_options *options)
{
    struct store_options defaults = {0};
    struct error error;
    if (store_open(store, path, options ? options : &defaults, &error) < 0)
        fail_msg("%s", error.text);
}

static void print_finding(void *context, const char *line)
{
    (void)context;
    print_error("checker: %s\n", line);
}

struct report printing_report(void)
{
    return (struct report){.emit = print_finding};
}

static bool is_set(const char *name, const char *value)
{
    const char *found = getenv(name);
    return found && strcmp(found, value) == 0;
}

bool test_is_long(void)
{
    return is_set("ADAPT_LONG", "1");
}

bool test_is_ci(void)
{
    return is_set("CI", "true");
}

void chance_fill(uint64_t *state, void *out, size_t size)
{
    for (size_t done = 0; done < size; done += sizeof(uint64_t)) {
        uint64_t word = chance(state);
        memcpy((char *)out + done, &word, MIN(sizeof word, size - done));
    }
}
