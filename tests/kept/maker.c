/*
 * usage: kept_maker complete|interrupt POOL
 * Works on the tree that tests/mount/kept_pools.py has made.
 */
#include "maker.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "library.h"

const struct fs_caller as_root = {0};

snode_id inode_at(struct fs *fs, const char *path)
{
    struct fs_attr attr = {.inode = FS_ROOT};
    char *copy = strdup(path), *rest = copy;
    for (char *name; (name = strsep(&rest, "/"));)
        assert_ok(fs_find(fs, attr.inode, name, &attr));
    free(copy);
    return attr.inode;
}

static void move(struct fs *fs, enum names_move kind, const char *path)
{
    assert_int_equal(names_move(fs->names, kind, inode_at(fs, path)), 1);
}

static void move_borders(struct fs *fs)
{
    move(fs, MOVE_POSITIVE_SPLIT, "areas/merged");
    move(fs, MOVE_MERGE, "areas/merged");
    move(fs, MOVE_POSITIVE_SPLIT, "areas/parent");
    move(fs, MOVE_INHERIT, "areas/parent/heir");
    move(fs, MOVE_POSITIVE_SPLIT, "areas/flat");
    move(fs, MOVE_NEGATIVE_SPLIT, "areas/flat");
}

int main(int argc, char **argv)
{
    if (argc != 3 || (strcmp(argv[1], "complete") != 0 && strcmp(argv[1], "interrupt") != 0)) {
        (void)fputs("usage: kept_maker complete|interrupt POOL\n", stderr);
        return 2;
    }
    /* Outside a test, cmocka would exit without saying which assertion failed. */
    setenv("CMOCKA_TEST_ABORT", "1", 1);

    const struct fs_options options = {
        .store.journal = {.manual = true},
        .names.sans_off = true,
        .data.step_runs = 4,
        .atime = FS_NOATIME,
        .count_holds = true,
    };
    struct owner owner = {.path = argv[2]};
    struct error error;
    adapt_pool *pool;
    if (fs_open(owner.path, &options, &owner.fs, &error) < 0)
        fail_msg("%s", error.text);
    assert_ok(library_attach(owner.fs, NULL, &pool, NULL));

    if (strcmp(argv[1], "interrupt") == 0) {
        interrupt_work(&owner, pool);
        return 0;
    }
    move_borders(owner.fs);
    add_objects(owner.fs, pool);
    assert_ok(adapt_close(pool));
    assert_ok(fs_close(owner.fs));
    return 0;
}
