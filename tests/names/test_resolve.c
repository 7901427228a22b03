/* Whole-path look-up gives what a walk gives, and takes one probe for each area that it crosses. */
#include <unistd.h>

#include "tree.h"

#define DIRECTORIES 120

static const char *const words[] = {"a", "b", "c", "a", "b", "c", "a",  "b",
                                    "c", "f", "l", "m", ".", "",  "..", "missing"};

struct walk {
    struct fs *fs;
    const struct fs_caller *caller;
    unsigned symlinks;
};

/* The textbook walk: one search permission and one look-up for each name. */
static int walk_path(struct walk *walk, snode_id start, const char *path, bool follow_last,
                     struct fs_attr *at)
{
    TRY(fs_getattr(walk->fs, path[0] == '/' ? FS_ROOT : start, at));
    for (path += strspn(path, "/"); *path; path += strspn(path, "/")) {
        char name[FS_SYMLINK_MAX + 1];
        size_t length = strcspn(path, "/");
        snode_id directory = at->inode;
        memcpy(name, path, length);
        name[length] = 0;
        path += length;
        TRY(fs_access(walk->fs, walk->caller, directory, X_OK));
        TRY(fs_find(walk->fs, directory, name, at));
        if (S_ISLNK(at->mode) && (*path || follow_last)) {
            if (++walk->symlinks > FS_SYMLINKS_MAX)
                return -ELOOP;
            TRY(fs_readlink(walk->fs, at->inode, name));
            TRY(walk_path(walk, directory, name, true, at));
        }
        if (*path && !S_ISDIR(at->mode))
            return -ENOTDIR;
    }
    return 0;
}

static void random_path(uint64_t *chance_state, unsigned most, char *out)
{
    unsigned count = 1 + (unsigned)chance_below(chance_state, most);
    unsigned choices = chance_below(chance_state, 2) ? COUNT_OF(words) : 9;
    *out = 0;
    for (unsigned i = 0; i < count; i++)
        out += sprintf(out, "%s%s", i ? "/" : "", words[chance_below(chance_state, choices)]);
    if (out[-(count > 1)] == 0)
        memcpy(out, "/", sizeof "/");
}

static void grow_tree(struct tree *tree, uint64_t *chance_state, snode_id *directories)
{
    directories[0] = FS_ROOT;
    for (unsigned i = 1; i < DIRECTORIES; i++)
        directories[i] = tree_mkdir(tree, directories[(i - 1) / 3], words[i % 3]);
    for (unsigned i = 0; i < DIRECTORIES; i++) {
        tree_make(tree, directories[i], "f", S_IFREG | 0755);
        for (const char *name = "l"; name; name = *name == 'l' ? "m" : NULL) {
            char target[64];
            random_path(chance_state, 3, target);
            struct fs_new link = {.mode = S_IFLNK | 0777, .target = i % 9 ? target : name};
            assert_ok(fs_make(tree->fs, &as_root, directories[i], name, &link, NULL));
        }
    }
}

/* Mode 0751, but user 1001 may do nothing. */
static void shut_out_by_acl(struct fs *fs, snode_id directory)
{
    static const uint32_t acl[] = {2,          0x70001, UINT32_MAX, 0x00002, 1001,      0x50004,
                                   UINT32_MAX, 0x50010, UINT32_MAX, 0x10020, UINT32_MAX};
    assert_ok(fs_setxattr(fs, &as_root, directory, "system.posix_acl_access", acl, sizeof(acl), 0));
}

static void remove_acl(struct fs *fs, snode_id directory)
{
    int result = fs_removexattr(fs, directory, "system.posix_acl_access");
    assert_true(result == 0 || result == -ENODATA);
}

static void disturb(struct tree *tree, uint64_t *chance_state, snode_id directory)
{
    static const uint32_t modes[] = {0755, 0755, 0755, 0755, 0711, 0700, 0750, 0655, 0745};
    struct fs *fs = tree->fs;
    struct fs_change change = {
        .set = FS_SET_MODE | FS_SET_UID | FS_SET_GID,
        .mode = modes[chance_below(chance_state, COUNT_OF(modes))],
        .uid = 1000 + (uint32_t)chance_below(chance_state, 2),
        .gid = 1000 + (uint32_t)chance_below(chance_state, 2),
    };
    uint64_t choice = chance_below(chance_state, 16);
    if (choice == 0) {
        shut_out_by_acl(fs, directory);
    } else if (choice < 8) {
        remove_acl(fs, directory);
        assert_ok(fs_setattr(fs, &as_root, directory, &change, NULL));
    } else {
        assert_ok(names_move(fs->names, (enum names_move)(1 + choice % 4), directory));
    }
}

static void agrees_with_a_walk(void **state)
{
    static const struct fs_caller callers[] = {{.uid = 0},
                                               {.uid = 1000, .gid = 1000},
                                               {.uid = 1001, .gid = 1001},
                                               {.uid = 1002, .gid = 1000}};
    snode_id directories[DIRECTORIES];
    unsigned outcomes[ELOOP + 1] = {0};
    uint64_t chance_state = 5;
    struct tree tree;
    tree_open(&tree, 64 * MIB, *(struct names_options *)*state);
    grow_tree(&tree, &chance_state, directories);

    for (unsigned i = 0; i < (test_is_long() ? 2000000 : 40000); i++) {
        if (i % 20 == 0)
            disturb(&tree, &chance_state, directories[chance_below(&chance_state, DIRECTORIES)]);
        char path[128];
        struct fs_attr ours;
        struct fs_attr theirs;
        struct walk walk = {tree.fs, &callers[chance_below(&chance_state, 4)], 0};
        snode_id start = directories[chance_below(&chance_state, 6)];
        bool follow = chance_below(&chance_state, 2);
        random_path(&chance_state, 6, path);
        int expected = walk_path(&walk, start, path, follow, &theirs);
        int result =
            fs_resolve(tree.fs, walk.caller, start, path, follow ? 0 : FS_RESOLVE_NOFOLLOW, &ours);
        if (result != expected || (result == 0 && ours.inode.v != theirs.inode.v))
            fail_msg("step %u, '%s': %d, but a walk gives %d", i, path, result, expected);
        outcomes[-result]++;
    }
    assert_true(outcomes[0] && outcomes[ENOENT] && outcomes[EACCES] && outcomes[ENOTDIR]);
    assert_true(outcomes[ELOOP]);
    remove_acl(tree.fs, FS_ROOT);
    tree_finish(&tree);
}

static unsigned probes_for(struct tree *tree, const char *path)
{
    struct fs *fs = tree->fs;
    struct names_reach reach;
    assert_ok(TX_READ(fs->store.journal, tx,
                      names_resolve(fs->names, tx, FS_ROOT, path, strlen(path), &reach)));
    assert_int_equal(reach.length, strlen(path));
    return reach.probes;
}

static void make_chain(struct tree *tree, snode_id *chain, unsigned depth)
{
    chain[0] = FS_ROOT;
    for (unsigned i = 1; i <= depth; i++)
        chain[i] = tree_mkdir(tree, chain[i - 1], TEXT("%x", i % 16));
}

static void takes_one_probe_for_each_area(void **state)
{
    (void)state;
    const char *path = "1/2/3/4/5/6/7/8/9/a/b/c/d/e/f/0";
    snode_id chain[17];
    struct tree tree;
    tree_open(&tree, POOL_SIZE_MIN, (struct names_options){.sans_off = true});
    make_chain(&tree, chain, 16);
    assert_int_equal(probes_for(&tree, path), 1);

    tree_move(&tree, MOVE_POSITIVE_SPLIT, chain[5]);
    tree_move(&tree, MOVE_POSITIVE_SPLIT, chain[11]);
    assert_in_range(probes_for(&tree, path), 4, 13); /* the index has yet to learn the borders */
    assert_int_equal(probes_for(&tree, path), 1);    /* and now it answers for the areas above */
    tree_add_files(&tree, chain[1], 0, 1);
    tree_add_files(&tree, chain[6], 0, 1);
    assert_int_equal(probes_for(&tree, path), 3);

    /* Borders that have gone cost a probe each, until the index gives them up. */
    tree_move(&tree, MOVE_MERGE, chain[11]);
    tree_move(&tree, MOVE_MERGE, chain[5]);
    for (unsigned i = 0; i < 5000; i++)
        assert_in_range(probes_for(&tree, path), 1, 2);
    assert_int_equal(probes_for(&tree, path), 1);
    tree_finish(&tree);

    tree_open(&tree, POOL_SIZE_MIN, (struct names_options){.multi_level = true});
    make_chain(&tree, chain, 16);
    assert_int_equal(probes_for(&tree, path), 16);
    tree_finish(&tree);
}

static void the_index_never_answers_from_the_past(void **state)
{
    (void)state;
    const struct fs_caller user = {.uid = 1000, .gid = 1000};
    struct fs_attr attr;
    struct tree tree;
    tree_open(&tree, POOL_SIZE_MIN, (struct names_options){.sans_off = true, .area_slots = 32});
    tree_add_files(&tree, FS_ROOT, 0, 200);
    for (unsigned i = 0; i < 16; i++) { /* in several shards */
        const char *path = TEXT("a%u/b/c", i);
        snode_id a = tree_mkdir(&tree, FS_ROOT, TEXT("a%u", i));
        snode_id b = tree_mkdir(&tree, a, "b");
        tree_mkdir(&tree, b, "c");
        tree_move(&tree, MOVE_POSITIVE_SPLIT, b);
        for (snode_id closed = FS_ROOT; closed.v; closed.v = closed.v == a.v ? 0 : a.v) {
            assert_ok(fs_resolve(tree.fs, &user, FS_ROOT, path, 0, &attr));
            struct fs_change change = {FS_SET_MODE, .mode = 0600};
            assert_ok(fs_setattr(tree.fs, &as_root, closed, &change, NULL));
            assert_int_equal(fs_resolve(tree.fs, &user, FS_ROOT, path, 0, &attr), -EACCES);
            change.mode = 0755;
            assert_ok(fs_setattr(tree.fs, &as_root, closed, &change, NULL));
        }
        assert_ok(fs_resolve(tree.fs, &user, FS_ROOT, path, 0, &attr));
        tree_rename(&tree, a, "b", a, "gone");
        assert_int_equal(fs_resolve(tree.fs, &user, FS_ROOT, path, 0, &attr), -ENOENT);
    }
    tree_finish(&tree);
}

static int resolve_error(struct tree *tree, const char *path, unsigned flags)
{
    struct fs_attr attr;
    return fs_resolve(tree->fs, &as_root, FS_ROOT, path, flags, &attr);
}

static void refuses_what_it_is_told_to(void **state)
{
    (void)state;
    struct tree tree;
    tree_open(&tree, POOL_SIZE_MIN, (struct names_options){.sans_off = true});
    snode_id directory = tree_mkdir(&tree, FS_ROOT, "d");
    struct fs_new link = {.mode = S_IFLNK | 0777, .target = "/d"};
    assert_ok(fs_make(tree.fs, &as_root, directory, "absolute", &link, NULL));

    assert_int_equal(resolve_error(&tree, "", 0), -ENOENT);
    assert_int_equal(resolve_error(&tree, TEXT("%0256d", 0), 0), -ENAMETOOLONG);
    assert_int_equal(resolve_error(&tree, "d/../../d/absolute", 0), 0);
    assert_int_equal(resolve_error(&tree, "d/../d", FS_RESOLVE_INSIDE), 0);
    assert_int_equal(resolve_error(&tree, "d/../../d", FS_RESOLVE_INSIDE), -EXDEV);
    assert_int_equal(resolve_error(&tree, "d/absolute", FS_RESOLVE_INSIDE), -EXDEV);
    assert_int_equal(resolve_error(&tree, "d/absolute", FS_RESOLVE_NO_SYMLINKS), -ELOOP);
    unsigned as_lstat = FS_RESOLVE_NO_SYMLINKS | FS_RESOLVE_NOFOLLOW;
    assert_int_equal(resolve_error(&tree, "d/absolute", as_lstat), 0);
    assert_int_equal(resolve_error(&tree, "d/absolute/", as_lstat), -ELOOP);
    tree_finish(&tree);
}

static void resolves_paths_of_any_depth(void **state)
{
    (void)state;
    enum {
        DEPTH = 1500
    };
    static snode_id chain[DEPTH + 1];
    static char path[2 * DEPTH + 1];
    struct tree tree;
    tree_open(&tree, POOL_SIZE_MIN, (struct names_options){.sans_off = true});
    make_chain(&tree, chain, DEPTH);
    for (unsigned i = 1; i <= DEPTH; i++) {
        sprintf(path + 2 * (i - 1), "/%x", i % 16);
        assert_int_equal(tree_find(&tree, path).v, chain[i].v);
    }
    assert_in_range(tree_counters(&tree).areas, 3, 6);
    assert_int_equal(tree_problems(&tree, false), 0);
    for (unsigned i = DEPTH; i > 0; i--)
        assert_ok(fs_rmdir(tree.fs, chain[i - 1], TEXT("%x", i % 16)));
    tree_finish(&tree);
}

int main(void)
{
    struct names_options roomy = {.sans_off = true};
    struct names_options cramped = {.sans_off = true, .area_slots = 32, .path_max = 4};
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_prestate(agrees_with_a_walk, &roomy),
        cmocka_unit_test_prestate(agrees_with_a_walk, &cramped),
        cmocka_unit_test(takes_one_probe_for_each_area),
        cmocka_unit_test(the_index_never_answers_from_the_past),
        cmocka_unit_test(refuses_what_it_is_told_to),
        cmocka_unit_test(resolves_paths_of_any_depth),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
