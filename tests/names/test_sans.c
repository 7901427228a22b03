/* Heat, passes and the thread, on real trees. */
#include <unistd.h>

#include "tree.h"

/* So long that nothing decays during a test, however slow the machine. */
static const struct names_options by_hand = {.sans_off = true, .half_life_ms = 3600 * 1000};

#define wait_until(condition)                                                                      \
    for (unsigned waited = 0; !(condition); usleep(2000))                                          \
    assert_true(waited++ < 30000)

static uint64_t all_moves(struct tree *tree)
{
    struct names_counters counters = tree_counters(tree);
    return counters.positive_splits + counters.negative_splits + counters.merges +
           counters.inherits;
}

static void rebalance(struct tree *tree, int moves)
{
    assert_int_equal(names_rebalance(tree->fs->names), moves);
}

static void churn(struct tree *tree, snode_id directory, unsigned files)
{
    tree_add_files(tree, directory, 100000, files);
    tree_remove_files(tree, directory, 100000, files);
}

static void renames_and_reads_heat_a_directory(void **state)
{
    (void)state;
    struct tree tree;
    tree_open(&tree, POOL_SIZE_MIN, by_hand);
    snode_id renamed = tree_mkdir(&tree, FS_ROOT, "a");
    snode_id read = tree_mkdir(&tree, FS_ROOT, "read");
    tree_add_files(&tree, renamed, 0, 1000);
    tree_add_files(&tree, read, 0, 1000);
    tree_reopen(&tree);
    rebalance(&tree, 0);

    for (int name = 'a'; name < 'd'; name++)
        tree_rename(&tree, FS_ROOT, TEXT("%c", name), FS_ROOT, TEXT("%c", name + 1));
    rebalance(&tree, 1);
    assert_int_equal(tree_area(&tree, renamed).root.v, renamed.v);
    for (unsigned i = 0; i < 4000; i++)
        tree_find(&tree, TEXT("read/f%u", i % 1000));
    rebalance(&tree, 1);
    assert_int_equal(tree_area(&tree, read).root.v, read.v);
    assert_in_range(tree_area(&tree, read).reads, 3000, 5000);
    tree_finish(&tree);
}

static void heat_survives_a_remount(void **state)
{
    (void)state;
    struct tree tree;
    tree_open(&tree, POOL_SIZE_MIN, by_hand);
    snode_id hot = tree_mkdir(&tree, FS_ROOT, "hot");
    snode_id cold = tree_mkdir(&tree, FS_ROOT, "cold");
    tree_add_files(&tree, cold, 0, 700);
    tree_move(&tree, MOVE_POSITIVE_SPLIT, cold);
    tree_reopen(&tree);
    tree_add_files(&tree, hot, 0, 700);
    rebalance(&tree, 2);
    assert_int_equal(tree_area(&tree, cold).root.v, FS_ROOT.v);

    tree_reopen(&tree);
    assert_int_equal(tree_area(&tree, hot).heat, HEAT_HOT);
    rebalance(&tree, 0);
    rebalance(&tree, 0);
    assert_int_equal(tree_area(&tree, hot).root.v, hot.v);
    assert_int_equal(tree_area(&tree, hot).heat, HEAT_HOT);

    tree.options.names.half_life_ms = 1;
    tree_reopen(&tree);
    wait_until(names_rebalance(tree.fs->names) == 1);
    assert_int_equal(tree_counters(&tree).merges, 1);
    tree_finish(&tree);
}

/* Passes fall at the peaks and in the troughs, where a policy without memory would swing. */
static void a_steady_workload_settles(void **state)
{
    (void)state;
    struct tree tree;
    tree_open(&tree, POOL_SIZE_MIN, by_hand);
    snode_id build = tree_mkdir(&tree, FS_ROOT, "build");
    snode_id mail = tree_mkdir(&tree, FS_ROOT, "mail");
    snode_id inbox = tree_mkdir(&tree, mail, "inbox");
    snode_id sent = tree_mkdir(&tree, mail, "sent");
    tree_add_files(&tree, inbox, 0, 400);
    tree_add_files(&tree, sent, 0, 400);
    uint64_t settled = 0;
    for (unsigned round = 0; round < 24; round++) {
        tree_add_files(&tree, build, 0, 700);
        churn(&tree, inbox, 100);
        churn(&tree, sent, 100);
        assert_ok(names_rebalance(tree.fs->names));
        tree_remove_files(&tree, build, 0, 700);
        assert_ok(names_rebalance(tree.fs->names));
        if (round == 3)
            settled = all_moves(&tree);
    }
    assert_in_range(settled, 3, 8);
    assert_int_equal(all_moves(&tree), settled);
    tree_finish(&tree);
}

static void shards_that_have_thinned_join_again(void **state)
{
    (void)state;
    struct tree tree;
    tree_open(&tree, POOL_SIZE_MIN, by_hand);
    snode_id flat = tree_mkdir(&tree, FS_ROOT, "flat");
    tree_add_files(&tree, flat, 0, 10000);
    tree_remove_files(&tree, flat, 100, 9900);
    assert_int_equal(tree_area(&tree, flat).shard_bits, 2);
    while (names_rebalance(tree.fs->names) > 0)
        assert_int_equal(tree_count_entries(&tree, flat), 100);
    assert_int_equal(tree_counters(&tree).areas, 1);
    tree_finish(&tree);
}

static bool sleeps(struct tree *tree)
{
    uint64_t passes = tree_counters(tree).passes;
    usleep(10 * 1000 * tree->options.names.half_life_ms);
    return tree_counters(tree).passes == passes;
}

static void the_thread_splits_merges_and_then_sleeps(void **state)
{
    (void)state;
    struct tree tree;
    tree_open(&tree, POOL_SIZE_MIN, (struct names_options){.half_life_ms = 30});
    assert_true(sleeps(&tree));
    assert_int_equal(tree_counters(&tree).passes, 0);

    snode_id directory = tree_mkdir(&tree, FS_ROOT, "d");
    tree_add_files(&tree, directory, 0, 700);
    for (unsigned i = 0; tree_counters(&tree).positive_splits == 0; i++) {
        assert_true(i < 10000);
        tree_rename(&tree, FS_ROOT, i % 2 ? "e" : "d", FS_ROOT, i % 2 ? "d" : "e");
    }
    wait_until(tree_counters(&tree).areas == 1);
    wait_until(sleeps(&tree));
    assert_int_equal(tree_area(&tree, FS_ROOT).heat, HEAT_COLD);
    assert_int_equal(tree_area(&tree, FS_ROOT).writes, 0);
    tree_finish(&tree);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(renames_and_reads_heat_a_directory),
        cmocka_unit_test(heat_survives_a_remount),
        cmocka_unit_test(a_steady_workload_settles),
        cmocka_unit_test(shards_that_have_thinned_join_again),
        cmocka_unit_test(the_thread_splits_merges_and_then_sleeps),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
