/*
 * Threads create, link, rename, list and resolve while borders move all the time. Each thread keeps
 * a model of its own names, which share directories with the others' and with entries that stay.
 */
#include <pthread.h>

#include "tree.h"

#define THREADS 3
#define DIRECTORIES 12
#define STAYING 12
#define OWN_NAMES 16

struct world {
    struct tree tree;
    snode_id directories[DIRECTORIES];
    char paths[DIRECTORIES][64];
    snode_id staying[DIRECTORIES][STAYING];
};

struct worker {
    struct world *world;
    pthread_t thread;
    unsigned number;
    uint64_t chance;
    unsigned steps;
    snode_id own[DIRECTORIES][OWN_NAMES]; /* 0 where the name is free */
    snode_id wanderer;                    /* a directory with files, which it keeps renaming */
    unsigned wanderer_in;
};

/* cmocka cannot fail a test from another thread. */
#define EXPECT(condition)                                                                          \
    ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #condition), abort()))

static unsigned below(struct worker *worker, unsigned limit)
{
    return (unsigned)chance_below(&worker->chance, limit);
}

#define OWN_NAME(worker, index) TEXT("t%u-%0*u", (worker)->number, (index) % 4 ? 2 : 100, index)

static void change(struct worker *worker)
{
    struct fs *fs = worker->world->tree.fs;
    unsigned from = below(worker, DIRECTORIES), from_name = below(worker, OWN_NAMES);
    unsigned to = below(worker, DIRECTORIES), to_name = below(worker, OWN_NAMES);
    snode_id from_directory = worker->world->directories[from];
    snode_id to_directory = worker->world->directories[to];
    snode_id *source = &worker->own[from][from_name], *target = &worker->own[to][to_name];
    const char *old = OWN_NAME(worker, from_name), *new = OWN_NAME(worker, to_name);
    struct fs_attr attr;
    if (source->v == 0) {
        struct fs_new what = {.mode = S_IFREG | 0644};
        EXPECT(fs_make(fs, &as_root, from_directory, old, &what, &attr) == 0);
        *source = attr.inode;
    } else if (source->v == target->v || below(worker, 3) == 0) {
        EXPECT(fs_unlink(fs, from_directory, old) == 0);
        source->v = 0;
    } else if (below(worker, 2)) {
        EXPECT(fs_link(fs, *source, to_directory, new, NULL) == (target->v ? -EEXIST : 0));
        *target = target->v ? *target : *source;
    } else {
        EXPECT(fs_rename(fs, &as_root, from_directory, old, to_directory, new, 0) == 0);
        *target = *source;
        source->v = 0;
    }
}

static void expect_path(struct worker *worker, unsigned directory, const char *rest, snode_id inode)
{
    char path[400];
    struct fs_attr attr;
    const struct fs_caller user = {.uid = 1000, .gid = 1000};
    snprintf(path, sizeof(path), "%s/%s", worker->world->paths[directory], rest);
    int result = fs_resolve(worker->world->tree.fs, &user, FS_ROOT, path, 0, &attr);
    EXPECT(inode.v ? result == 0 && attr.inode.v == inode.v : result == -ENOENT);
}

static void wander(struct worker *worker)
{
    struct world *world = worker->world;
    unsigned to = below(worker, DIRECTORIES);
    const char *name = TEXT("w%u", worker->number);
    struct fs_attr attr;
    EXPECT(fs_rename(world->tree.fs, &as_root, world->directories[worker->wanderer_in], name,
                     world->directories[to], name, 0) == 0);
    worker->wanderer_in = to;
    EXPECT(fs_find(world->tree.fs, worker->wanderer, "f3", &attr) == 0);
    expect_path(worker, to, TEXT("%s/f3", name), attr.inode);
}

struct listing {
    struct worker *worker;
    unsigned directory;
    unsigned budget;
    uint64_t cookie;
    unsigned staying_seen[STAYING];
    unsigned own_seen[OWN_NAMES];
};

static int see(void *context, const struct fs_entry *entry)
{
    struct listing *listing = context;
    struct worker *worker = listing->worker;
    EXPECT(entry->cookie > listing->cookie);
    listing->cookie = entry->cookie;
    if (entry->name[0] == 'f') {
        unsigned long index = strtoul(entry->name + 1, NULL, 10);
        EXPECT(entry->inode.v == worker->world->staying[listing->directory][index].v);
        listing->staying_seen[index]++;
    } else if (entry->name[0] == 't' && entry->name[1] == (char)('0' + worker->number)) {
        unsigned long index = strtoul(entry->name + 3, NULL, 10);
        EXPECT(entry->inode.v == worker->own[listing->directory][index].v);
        listing->own_seen[index]++;
    }
    return --listing->budget == 0;
}

/* A few entries at a time, as readdir would, with a move of that very directory in between. */
static void list(struct worker *worker)
{
    struct fs *fs = worker->world->tree.fs;
    struct listing listing = {worker, below(worker, DIRECTORIES), .cookie = FS_AFTER_DOTS};
    snode_id directory = worker->world->directories[listing.directory];
    do {
        listing.budget = 1 + below(worker, 20);
        EXPECT(fs_list(fs, directory, listing.cookie, see, &listing) == 0);
        EXPECT(names_move(fs->names, (enum names_move)(1 + below(worker, 4)), directory) >= 0);
    } while (listing.budget == 0);
    for (unsigned i = 0; i < STAYING; i++)
        EXPECT(listing.staying_seen[i] == 1);
    for (unsigned i = 0; i < OWN_NAMES; i++)
        EXPECT(listing.own_seen[i] == (worker->own[listing.directory][i].v != 0));
}

static void *work(void *context)
{
    struct worker *worker = context;
    struct world *world = worker->world;
    for (unsigned i = 0; i < worker->steps; i++) {
        unsigned choice = below(worker, 32), directory = below(worker, DIRECTORIES);
        unsigned index = below(worker, STAYING);
        if (choice == 0)
            list(worker);
        else if (choice == 1)
            wander(worker);
        else if (choice < 14)
            change(worker);
        else if (choice < 23)
            expect_path(worker, directory, TEXT("f%u", index), world->staying[directory][index]);
        else
            expect_path(worker, directory, OWN_NAME(worker, index), worker->own[directory][index]);
    }
    return NULL;
}

static void build(struct world *world)
{
    world->directories[0] = FS_ROOT;
    for (unsigned i = 0; i < DIRECTORIES; i++) {
        if (i > 0) {
            world->directories[i] =
                tree_mkdir(&world->tree, world->directories[i / 2], TEXT("d%u", i));
            (void)snprintf(world->paths[i], sizeof world->paths[i], "%s",
                           TEXT("%s/d%u", world->paths[i / 2], i));
        }
        tree_add_files(&world->tree, world->directories[i], 0, STAYING);
        for (unsigned j = 0; j < STAYING; j++)
            world->staying[i][j] = tree_find(&world->tree, TEXT("%s/f%u", world->paths[i], j));
    }
}

static void names_hold_while_borders_move(void **state)
{
    struct world *world = calloc(1, sizeof(*world));
    struct worker *workers = calloc(THREADS, sizeof(*workers));
    assert_true(world && workers);
    tree_open(&world->tree, 64 * MIB, *(struct names_options *)*state);
    build(world);
    for (unsigned i = 0; i < THREADS; i++) {
        workers[i] = (struct worker){world, .number = i, .chance = i,
                                     .steps = test_is_long() ? 300000 : 12000};
        workers[i].wanderer = tree_mkdir(&world->tree, FS_ROOT, TEXT("w%u", i));
        tree_add_files(&world->tree, workers[i].wanderer, 0, 6);
        assert_int_equal(pthread_create(&workers[i].thread, NULL, work, &workers[i]), 0);
    }
    for (unsigned i = 0; i < THREADS; i++)
        assert_int_equal(pthread_join(workers[i].thread, NULL), 0);

    struct names_counters counters = tree_counters(&world->tree);
    assert_true(counters.passes > 0 && counters.positive_splits > 0 && counters.inherits > 0);
    assert_true(counters.negative_splits > 0 && counters.merges > 0);
    tree_finish(&world->tree);
    free(workers);
    free(world);
}

int main(void)
{
    struct names_options restless = {.area_slots = 256, .restless = true};
    struct names_options hasty = {.area_slots = 256, .half_life_ms = 8};
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_prestate(names_hold_while_borders_move, &restless),
        cmocka_unit_test_prestate(names_hold_while_borders_move, &hasty),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
