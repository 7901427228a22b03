/* What renames and moves rewrite, and what entries take, in areas of full size and by counts. */
#include "names_format.h"
#include "tree.h"

static const struct names_options still = {.sans_off = true};

struct cost {
    uint64_t entries;
    uint64_t journal_bytes; /* which no slot can be rewritten without */
};

static struct cost spent(struct tree *tree, struct cost before)
{
    struct journal_stats journal;
    struct names_counters counters = tree_counters(tree);
    journal_stats(tree->fs->store.journal, &journal);
    return (struct cost){counters.entries_rewritten + counters.entries_moved - before.entries,
                         journal.record_bytes - before.journal_bytes};
}

static struct cost rename_cost(struct tree *tree, snode_id from, const char *name, snode_id to,
                               const char *new_name)
{
    struct cost before = spent(tree, (struct cost){0});
    tree_rename(tree, from, name, to, new_name);
    return spent(tree, before);
}

static void renaming_a_root_rewrites_nothing_inside(void **state)
{
    (void)state;
    struct tree tree;
    tree_open(&tree, POOL_SIZE_MIN, still);
    snode_id other = tree_mkdir(&tree, FS_ROOT, "other");
    snode_id directory = tree_mkdir(&tree, FS_ROOT, "d");
    tree_add_files(&tree, tree_mkdir(&tree, directory, "sub"), 0, 1000);
    tree_move(&tree, MOVE_POSITIVE_SPLIT, other);

    struct cost inner = rename_cost(&tree, FS_ROOT, "d", FS_ROOT, "e");
    assert_int_equal(inner.entries, 1001);
    assert_true(inner.journal_bytes > 1001 * sizeof(struct slot));

    tree_move(&tree, MOVE_POSITIVE_SPLIT, directory);
    struct cost root = rename_cost(&tree, FS_ROOT, "e", FS_ROOT, "f");
    struct cost across = rename_cost(&tree, FS_ROOT, "f", other, "g");
    assert_int_equal(root.entries + across.entries, 0);
    assert_true(MAX(root.journal_bytes, across.journal_bytes) < 2 * KIB);
    tree_find(&tree, "other/g/sub/f999");
    tree_finish(&tree);
}

static void renaming_any_directory_rewrites_one_area_at_most(void **state)
{
    (void)state;
    unsigned branches = test_is_long() || test_is_ci() ? 100 : 4;
    struct tree tree;
    tree_open(&tree, 32 * MIB + branches * 6 * MIB, still);
    snode_id elsewhere = tree_mkdir(&tree, FS_ROOT, "elsewhere");
    snode_id outer = tree_mkdir(&tree, FS_ROOT, "outer");
    snode_id top = tree_mkdir(&tree, outer, "top");
    tree_move(&tree, MOVE_POSITIVE_SPLIT, elsewhere);
    for (unsigned i = 0; i < branches; i++) {
        snode_id branch = tree_mkdir(&tree, top, TEXT("b%u", i));
        for (unsigned j = 0; j < 100; j++)
            tree_add_files(&tree, tree_mkdir(&tree, branch, TEXT("d%u", j)), 0, 100);
    }
    /* With all that fits drawn back in, `outer` is as costly as an inner directory gets. */
    assert_ok(names_move(tree.fs->names, MOVE_MERGE, outer));
    assert_ok(names_move(tree.fs->names, MOVE_MERGE, top));
    tree_add_files(&tree, outer, 0, NAMES_AREA_SLOTS - 2 - tree_area(&tree, FS_ROOT).slots);
    assert_int_equal(tree_area(&tree, outer).root.v, FS_ROOT.v);

    const struct cost costs[] = {
        rename_cost(&tree, FS_ROOT, "outer", FS_ROOT, "renamed"),
        rename_cost(&tree, FS_ROOT, "renamed", elsewhere, "outer"),
        rename_cost(&tree, outer, "top", FS_ROOT, "top"),
        rename_cost(&tree, top, "b0", elsewhere, "b0"),
    };
    assert_true(costs[0].entries > NAMES_AREA_SLOTS - 8);
    for (size_t i = 0; i < COUNT_OF(costs); i++) {
        assert_true(costs[i].entries < NAMES_AREA_SLOTS);
        assert_true(costs[i].journal_bytes < 2 * NAMES_AREA_SLOTS * SLOT_SIZE);
    }
    tree_find(&tree, "elsewhere/b0/d99/f99");
    tree_finish(&tree);
}

static void an_inherit_copies_only_the_remainder(void **state)
{
    (void)state;
    struct tree tree;
    tree_open(&tree, POOL_SIZE_MIN, still);
    snode_id root = tree_mkdir(&tree, FS_ROOT, "root");
    snode_id heir = tree_mkdir(&tree, tree_mkdir(&tree, root, "between"), "heir");
    tree_add_files(&tree, root, 0, 10);
    tree_add_files(&tree, tree_mkdir(&tree, heir, "sub"), 0, 2000);
    tree_move(&tree, MOVE_POSITIVE_SPLIT, root);
    area_id area = tree_area(&tree, root).id;

    struct cost before = spent(&tree, (struct cost){0});
    tree_move(&tree, MOVE_INHERIT, heir);
    struct cost cost = spent(&tree, before);
    assert_int_equal(cost.entries, 12);
    assert_true(cost.journal_bytes < 16 * KIB);
    assert_int_equal(tree_area(&tree, heir).id.v, area.v);
    assert_int_equal(tree_area(&tree, heir).root.v, heir.v);
    assert_int_equal(tree_area(&tree, root).root.v, FS_ROOT.v);
    tree_find(&tree, "root/between/heir/sub/f1999");
    tree_finish(&tree);
}

static void expect_small_files(struct tree *tree, uint64_t files)
{
    assert_in_range((tree->free_at_start - tree_free_bytes(tree)) / files, 1, 768);
}

static void an_empty_file_takes_little_in_any_shape(void **state)
{
    (void)state;
    struct tree tree;
    tree_open(&tree, 64 * MIB, still);
    snode_id flat = tree_mkdir(&tree, FS_ROOT, "flat");
    for (unsigned files = 0; files < 20000;) {
        tree_add_files(&tree, flat, files, 500);
        expect_small_files(&tree, files += 500);
    }
    assert_int_equal(tree_count_entries(&tree, flat), 20000);
    assert_in_range(tree_area(&tree, flat).shard_bits, 3, 4);
    tree_finish(&tree);

    /* No directory here is large, so giving each an area would waste several pages on it. */
    tree_open(&tree, 64 * MIB, still);
    for (unsigned i = 0; i < 4000; i++)
        tree_add_files(&tree, tree_mkdir(&tree, FS_ROOT, TEXT("d%u", i)), 0, 4);
    expect_small_files(&tree, 4000 * 4);
    tree_finish(&tree);
}

/* Past 64 shards the map has a second level, and past 512 areas the table a second page. */
static void maps_and_the_table_grow_and_shrink(void **state)
{
    (void)state;
    struct tree tree;
    tree_open(&tree, 64 * MIB, (struct names_options){.sans_off = true, .area_slots = 32});
    tree_add_files(&tree, FS_ROOT, 0, 14000);
    assert_true(tree_counters(&tree).areas > TABLE_FANOUT);
    assert_int_equal(tree_count_entries(&tree, FS_ROOT), 14000);
    tree_finish(&tree);
}

static void a_full_pool_refuses_moves_and_still_removes(void **state)
{
    (void)state;
    struct tree tree;
    tree_open(&tree, POOL_SIZE_MIN, (struct names_options){.sans_off = true, .area_slots = 64});
    snode_id small = tree_mkdir(&tree, FS_ROOT, "small");
    snode_id flat = tree_mkdir(&tree, FS_ROOT, "flat");
    snode_id filler = tree_make(&tree, small, "filler", S_IFREG | 0644);
    assert_ok(fs_fallocate(tree.fs, filler, 0, 0, tree_free_bytes(&tree) / 4 * 3));
    unsigned made = 0;
    int result;
    while ((result = fs_make(tree.fs, &as_root, flat, TEXT("%0100u", made),
                             &(struct fs_new){.mode = S_IFREG | 0644}, NULL)) == 0)
        made++;
    assert_int_equal(result, -ENOSPC);
    assert_int_equal(tree_count_entries(&tree, flat), made);
    for (uint64_t at = GIB; fs_fallocate(tree.fs, filler, 0, at, POOL_PAGE) == 0;)
        at += POOL_PAGE;
    assert_int_equal(names_move(tree.fs->names, MOVE_POSITIVE_SPLIT, small), 0);
    for (unsigned i = 0; i < made; i++)
        assert_ok(fs_unlink(tree.fs, flat, TEXT("%0100u", i)));
    tree_finish(&tree);
}

/* A search found this pair, for the root of a pool with the tests' seed. */
static void names_with_one_cookie_are_both_listed(void **state)
{
    (void)state;
    const char *const twins[] = {"n12462224", "n20061044"};
    uint64_t cookies[2];
    struct tree tree;
    tree_open(&tree, POOL_SIZE_MIN, (struct names_options){.sans_off = true, .area_slots = 32});
    for (int i = 0; i < 2; i++) {
        uint64_t seed = tree.fs->store.pool->super.seed;
        cookies[i] = natural_cookie(FS_ROOT, hash_bytes(twins[i], strlen(twins[i]), seed));
        tree_make(&tree, FS_ROOT, twins[i], S_IFREG | 0644);
    }
    assert_int_equal(cookies[0], cookies[1]);
    tree_add_files(&tree, FS_ROOT, 0, 200);
    assert_ok(fs_unlink(tree.fs, FS_ROOT, twins[0]));
    tree_make(&tree, FS_ROOT, twins[0], S_IFDIR | 0755);
    for (uint64_t i = 0; i < 2; i++) {
        struct names_item item;
        assert_int_equal(
            TX_READ(tree.fs->store.journal, tx,
                    names_list(tree.fs->names, tx, FS_ROOT, cookies[0] + i - 1, &item, 1)),
            1);
        assert_string_equal(item.name, twins[i]);
    }
    tree_finish(&tree);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(renaming_a_root_rewrites_nothing_inside),
        cmocka_unit_test(renaming_any_directory_rewrites_one_area_at_most),
        cmocka_unit_test(an_inherit_copies_only_the_remainder),
        cmocka_unit_test(an_empty_file_takes_little_in_any_shape),
        cmocka_unit_test(maps_and_the_table_grow_and_shrink),
        cmocka_unit_test(a_full_pool_refuses_moves_and_still_removes),
        cmocka_unit_test(names_with_one_cookie_are_both_listed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
