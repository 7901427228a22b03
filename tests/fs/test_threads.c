/*
 * Threads that make, rename, link, write, read, list and remove the same few names at once. Each
 * checks what must hold at every moment, and the checker sees to the rest.
 */
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>

#include "fixture.h"

#define WORKERS 4
#define HELD 4
#define BLOCK 12288
#define ANCHORS 20

struct worker {
    struct fs *fs;
    uint64_t chance;
    unsigned steps;
    struct fs_attr directories[HELD], files[HELD]; /* inode 0 where nothing is held */
    const char *failure;                           /* cmocka's assertions are for the main thread */
    int failed_with;
    unsigned successes;
};

static bool expect(struct worker *worker, bool holds, const char *what, int64_t result)
{
    if (!holds && !worker->failure) {
        worker->failure = what;
        worker->failed_with = (int)result;
    }
    return holds;
}

/* Losing a race for a name gives these errors; nothing gives any other. */
static bool succeeded(struct worker *worker, const char *what, int64_t result)
{
    expect(worker,
           result >= 0 || result == -ENOENT || result == -EEXIST || result == -ENOTEMPTY ||
               result == -EISDIR || result == -ENOTDIR || result == -EINVAL,
           what, result);
    worker->successes += result >= 0;
    return result >= 0;
}

static uint64_t below(struct worker *worker, uint64_t limit)
{
    return chance_below(&worker->chance, limit);
}

static const char *pick_name(struct worker *worker)
{
    static const char *const names[] = {"a", "b", "c", "d", "e", "f"};
    return names[below(worker, COUNT_OF(names))];
}

static snode_id pick_directory(struct worker *worker)
{
    snode_id directory = worker->directories[below(worker, HELD)].inode;
    return directory.v && below(worker, 3) ? directory : FS_ROOT;
}

/* What is held must still be the same inode, whatever the others have done to its names. */
static void release(struct worker *worker, const struct fs_attr *held)
{
    struct fs_attr now;
    if (held->inode.v == 0)
        return;
    int result = fs_getattr(worker->fs, held->inode, &now);
    expect(worker, result == 0 && now.generation == held->generation, "a held inode went", result);
    fs_forget(worker->fs, held->inode, 1);
}

static void keep(struct worker *worker, const struct fs_attr *attr)
{
    struct fs_attr *slot =
        (S_ISDIR(attr->mode) ? worker->directories : worker->files) + below(worker, HELD);
    release(worker, slot);
    *slot = *attr;
}

static void change_names(struct worker *worker)
{
    static const unsigned flags[] = {0, 0, RENAME_NOREPLACE, RENAME_EXCHANGE};
    struct fs *fs = worker->fs;
    snode_id directory = pick_directory(worker);
    const char *name = pick_name(worker);
    struct fs_new what = {.mode = below(worker, 2) ? S_IFREG | 0644 : S_IFDIR | 0755};
    struct fs_attr attr;
    switch (below(worker, 6)) {
    case 0:
        if (succeeded(worker, "make", fs_make(fs, &superuser, directory, name, &what, &attr)))
            keep(worker, &attr);
        break;
    case 1:
        if (succeeded(worker, "lookup", fs_lookup(fs, directory, name, &attr)))
            keep(worker, &attr);
        break;
    case 2:
        succeeded(worker, "unlink", fs_unlink(fs, directory, name));
        break;
    case 3:
        succeeded(worker, "rmdir", fs_rmdir(fs, directory, name));
        break;
    default:
        succeeded(worker, "rename",
                  fs_rename(fs, &superuser, directory, name, pick_directory(worker),
                            pick_name(worker), flags[below(worker, COUNT_OF(flags))]));
    }
}

static bool is_uniform(const char *bytes, int64_t size)
{
    return size <= 0 || memcmp(bytes, bytes + 1, (size_t)size - 1) == 0;
}

/* Blocks and values are only ever written whole, with one byte, so a mixed one was torn. */
static void use_file(struct worker *worker, snode_id file)
{
    struct fs *fs = worker->fs;
    char block[BLOCK];
    uint64_t offset = below(worker, 8) * BLOCK;
    int64_t result;
    memset(block, (int)below(worker, 256), sizeof(block));
    switch (below(worker, 8)) {
    case 0:
    case 1:
        result = fs_write(fs, &superuser, file, offset, block, BLOCK, 0);
        expect(worker, result == BLOCK, "write", result);
        break;
    case 2:
        result = fs_read(fs, file, offset, block, BLOCK);
        expect(worker, (result == 0 || result == BLOCK) && is_uniform(block, result), "read",
               result);
        break;
    case 3:
        result = fs_setattr(fs, &superuser, file,
                            &(struct fs_change){.set = FS_SET_SIZE, .size = offset}, NULL);
        expect(worker, result == 0, "truncate", result);
        break;
    case 4:
        result = fs_fallocate(fs, file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, BLOCK);
        expect(worker, result == 0, "punch", result);
        break;
    case 5:
        result = fs_setxattr(fs, &superuser, file, "user.a", block, below(worker, BLOCK), 0);
        expect(worker, result == 0, "setxattr", result);
        break;
    case 6:
        result = fs_getxattr(fs, file, "user.a", block, BLOCK);
        expect(worker, result >= 0 ? is_uniform(block, result) : result == -ENODATA, "getxattr",
               result);
        break;
    default:
        succeeded(worker, "link",
                  fs_link(fs, file, pick_directory(worker), pick_name(worker), NULL));
    }
}

static int count_anchor(void *context, const struct fs_entry *entry)
{
    *(int *)context += entry->type == S_IFIFO;
    return 0;
}

static void list_root(struct worker *worker)
{
    int anchors = 0;
    int result = fs_list(worker->fs, FS_ROOT, 0, count_anchor, &anchors);
    expect(worker, result == 0, "list", result);
    expect(worker, anchors == ANCHORS, "a listing skipped or repeated an entry that stayed",
           anchors);
}

static void *work(void *context)
{
    struct worker *worker = context;
    for (unsigned step = 0; step < worker->steps && !worker->failure; step++) {
        snode_id file = worker->files[below(worker, HELD)].inode;
        if (step % 100 == 0)
            list_root(worker);
        else if (file.v && below(worker, 3) == 0)
            use_file(worker, file);
        else
            change_names(worker);
    }
    for (unsigned i = 0; i < HELD; i++) {
        release(worker, &worker->directories[i]);
        release(worker, &worker->files[i]);
    }
    return NULL;
}

static void stress(enum pool_medium medium, struct fs_options options, uint32_t flags)
{
    options.count_holds = true;
    struct fixture *fixture = fixture_open(medium, 128 * MIB, &options);
    assert_ok(fs_set_flags(fixture->fs, FS_ROOT, flags));
    struct worker workers[WORKERS];
    pthread_t threads[WORKERS];
    for (unsigned i = 0; i < ANCHORS; i++) {
        char name[16];
        snprintf(name, sizeof(name), "anchor%u", i);
        fs_forget(fixture->fs, make(fixture->fs, FS_ROOT, name, S_IFIFO), 1);
    }
    for (unsigned i = 0; i < WORKERS; i++) {
        workers[i] = (struct worker){.fs = fixture->fs,
                                     .chance = hash_mix(fixture_seed() + i),
                                     .steps = test_is_long() ? 300000 : 10000};
        assert_int_equal(pthread_create(&threads[i], NULL, work, &workers[i]), 0);
    }
    for (unsigned i = 0; i < WORKERS; i++)
        pthread_join(threads[i], NULL);
    for (unsigned i = 0; i < WORKERS; i++) {
        if (workers[i].failure)
            fail_msg("%s: %d", workers[i].failure, workers[i].failed_with);
        assert_true(workers[i].successes > workers[i].steps / 20);
    }

    /* Every hold has been forgotten, so nothing may be left waiting. */
    struct vec waiting = {0};
    assert_int_equal(
        todo_gather(fixture->fs->graph, TODO_ORPHAN | TODO_DELETE | TODO_TRUNCATE, &waiting), 0);
    assert_int_equal(waiting.count, 0);
    vec_free(&waiting);
    fixture_reopen(fixture, true);
    fixture_empty(fixture);
    fixture_close(fixture);
}

static void threads_share_a_memory_pool(void **state)
{
    (void)state;
    stress(POOL_MEMORY, (struct fs_options){0}, 0);
}

static void threads_share_a_file_pool_that_splits_early(void **state)
{
    (void)state;
    stress(POOL_FILE,
           (struct fs_options){
               .graph = {.bucket_limit = 3}, .names = {.area_slots = 32}, .data = {.step_runs = 2}},
           0);
}

static void no_thread_meets_the_noise_of_a_wipe(void **state)
{
    (void)state;
    stress(POOL_MEMORY, (struct fs_options){.names = {.area_slots = 32}}, FS_FLAG_SECURE);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(threads_share_a_memory_pool),
        cmocka_unit_test(threads_share_a_file_pool_that_splits_early),
        cmocka_unit_test(no_thread_meets_the_noise_of_a_wipe),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
