/* Crashes inside particular mechanisms. Each test asserts that its mechanism really ran. */
#include <unistd.h>

#include "generator.h"
#include "support.h"

static struct crash_plan plan(void)
{
    return (struct crash_plan){.images_per_point = crash_effort(4, 6, 100),
                               .points_max = crash_effort(10, 40, 0)};
}

static void explore_once(void **state, const struct fs_options *options, const struct op *setup,
                         const struct script *script)
{
    struct stage *stage = stage_new(crash_medium(state), crash_seed(), options, setup);
    stage_expect_sound(stage, script);
    assert_true(stage_totals(stage).distinct > 0);
    stage_free(stage);
}

/* `count` copies of an operation, whose path or `to` is the format with a number in it. */
static const struct op *numbered(struct generator *generator, const struct op *before, struct op op,
                                 unsigned first, unsigned count)
{
    for (unsigned i = first; i < first + count; i++) {
        struct op copy = op;
        if (op.to)
            copy.to = generate_path(generator, "%s%u", op.to, i);
        else
            copy.path = generate_path(generator, "%s%u", op.path, i);
        before = generate_join(generator, before, OPS(copy));
    }
    return before;
}

static void expect_area_split(void *context, struct fs *fs)
{
    (void)context;
    struct names_counters counters;
    names_counters(fs->names, &counters);
    assert_true(counters.negative_splits > 0);
}

static void a_full_area_gives_up_a_directory(void **state)
{
    struct generator g = {0};
    const struct op *setup =
        numbered(&g, OPS(MKDIR("d"), MKDIR("e")), (struct op)CREATE("d/"), 0, 16);
    const struct op *ops = numbered(&g, OPS(OP(SYNC)), (struct op)CREATE("e/"), 0, 16);
    ops = generate_join(&g, ops, OPS(RENAME("d", "e/d", 0), OP(CHECKPOINT)));
    explore_once(state, &eager_options, setup,
                 &(struct script){.ops = {ops}, .plan = plan(), .finished = expect_area_split});
    generator_free(&g);
}

static void a_flat_directory_spreads_and_empties(void **state)
{
    struct generator g = {0};
    const struct op *setup = numbered(&g, OPS(MKDIR("d")), (struct op)CREATE("d/"), 0, 26);
    const struct op *ops = numbered(&g, OPS(OP(SYNC)), (struct op)CREATE("d/"), 26, 14);
    ops = numbered(&g, generate_join(&g, ops, OPS(OP(SYNC))), (struct op)REMOVE("d/"), 0, 40);
    ops = generate_join(&g, ops, OPS(REMOVE("d"), OP(CHECKPOINT)));
    explore_once(state, &eager_options, setup,
                 &(struct script){.ops = {ops}, .plan = plan(), .finished = expect_area_split});
    generator_free(&g);
}

static void expect_edge_table_change(void *context, struct fs *fs)
{
    (void)context;
    struct graph_counters counters;
    graph_counters(fs->graph, &counters);
    assert_true(counters.bucket_splits > 0);
    assert_true(counters.directory_growths > 0);
}

static void the_edge_table_grows_and_shrinks(void **state)
{
    struct generator g = {0};
    const struct op *ops =
        numbered(&g, OPS(OP(SYNC)), (struct op)SET_XATTR("f", "user.", 30), 0, 16);
    ops = numbered(&g, generate_join(&g, ops, OPS(OP(SYNC))), (struct op)REMOVE_XATTR("f", "user."),
                   0, 6);
    ops = generate_join(&g, ops, OPS(REMOVE("f"), OP(SETTLE), OP(CHECKPOINT)));
    explore_once(
        state, &eager_options, OPS(CREATE("f")),
        &(struct script){.ops = {ops}, .plan = plan(), .finished = expect_edge_table_change});
    generator_free(&g);
}

static void expect_every_overwrite(void *context, struct fs *fs)
{
    (void)context;
    struct data_counters counters;
    data_counters(fs->data, &counters);
    if (fs->store.pool->medium == POOL_FILE)
        assert_true(counters.in_place_bytes > 0);
    else
        assert_true(counters.journaled_bytes > 0 && counters.swapped_bytes > 0);
}

/* A small overwrite's record is still live when its page is swapped out and used again. */
static void small_and_large_overwrites(void **state)
{
    const struct op *ops =
        OPS(WRITE("f", 5000, 3000), WRITE("f", 100, 300 * KIB), OP(SYNC), WRITE("f", 4000, 200),
            TRUNCATE("f", 4100), APPEND("f", 6000), OP(CHECKPOINT));
    explore_once(
        state, NULL, OPS(CREATE("f"), APPEND("f", 320 * KIB)),
        &(struct script){.ops = {ops}, .plan = plan(), .finished = expect_every_overwrite});
}

static void replacing_by_rename_leaves_the_old_file_or_the_new(void **state)
{
    const struct op *ops = OPS(CREATE("new"), APPEND("new", 9000), RENAME("new", "f", 0),
                               OP(TMPFILE, .path = "", .to = "#0"), APPEND("#0", 7000), OP(SYNC),
                               LINK("#0", "new"), RENAME("new", "f", 0), OP(SYNC));
    explore_once(state, NULL, OPS(CREATE("f"), APPEND("f", 10000)),
                 &(struct script){.ops = {ops}, .plan = plan()});
}

static void an_unlinked_open_file_is_freed_after_the_crash(void **state)
{
    const struct op *ops =
        OPS(OP(OPEN, .path = "big", .to = "#0"), REMOVE("big"), APPEND("#0", 9000), OP(SYNC),
            TRUNCATE("#0", 50 * KIB), OP(CLOSE, .path = "#0"), OP(SETTLE), OP(CHECKPOINT));
    explore_once(state, &eager_options, small_tree, &(struct script){.ops = {ops}, .plan = plan()});
}

/* With no other space left, each new file gets the pages that the one before gave up. */
static void a_full_pool_reuses_freed_space(void **state)
{
    const struct op *setup =
        OPS(CREATE("old"), APPEND("old", 40 * KIB), CREATE("new"), CREATE("newer"), FILL_POOL(0));
    const struct op *ops =
        OPS(APPEND("new", 200 * KIB), WRITE("old", 100, 100), REMOVE("old"),
            APPEND("new", 32 * KIB), TRUNCATE("new", 0), APPEND("newer", 32 * KIB), OP(SYNC));
    struct stage *stage = stage_new(crash_medium(state), crash_seed(), &eager_options, setup);
    stage_expect_sound(stage, &(struct script){.ops = {ops}, .plan = plan(), .may_fill_up = true});
    assert_int_equal(stage_refusals(stage), 1);
    stage_free(stage);
}

static void expect_lane_wrap(void *context, struct fs *fs)
{
    (void)context;
    struct journal_stats stats;
    journal_stats(fs->store.journal, &stats);
    assert_true(stats.record_bytes > fs->store.pool->super.lane_size);
}

/* The large padding is too much for one record, and spills into borrowed space. */
static void the_journal_wraps_and_spills(void **state)
{
    struct generator g = {0};
    const struct op *ops = OPS(PAD_JOURNAL(80 * KIB));
    for (unsigned i = 0; i < 6; i++)
        ops = generate_join(&g, ops, OPS(APPEND("f", 3000), PAD_JOURNAL(48 * KIB), OP(CHECKPOINT)));
    ops = generate_join(&g, ops, OPS(WRITE("f", 0, 100 * KIB), OP(SYNC)));
    explore_once(state, NULL, OPS(CREATE("f"), APPEND("f", 90 * KIB), FILL_POOL(256 * KIB)),
                 &(struct script){.ops = {ops}, .plan = plan(), .finished = expect_lane_wrap});
    generator_free(&g);
}

/* Patient, since a busy machine may hold the timer's thread back. */
static int await_timer(struct fs *fs, const struct op *op)
{
    (void)op;
    for (unsigned waited_ms = 0; waited_ms < 30000; waited_ms++) {
        struct journal_stats stats;
        journal_stats(fs->store.journal, &stats);
        if (stats.live_bytes == 0)
            return 0;
        usleep(1000);
    }
    return -ETIMEDOUT;
}

static void on_file_the_timer_makes_changes_durable_without_fsync(void **state)
{
    const struct op *ops =
        OPS(APPEND("b/g", 5000), RENAME("a", "b/a", 0), OP(SYNC, .call = await_timer),
            WRITE("b/g", 10, 5000), REMOVE("big"), OP(SYNC, .call = await_timer));
    explore_once(state, NULL, small_tree,
                 &(struct script){.ops = {ops}, .plan = {.images_per_point = 3}, .commit_ms = 20});
}

/* Neither call changes a byte that the file has, so the bytes that it had must come back whole. */
static void a_truncation_that_is_undone_brings_its_bytes_back(void **state)
{
    const struct op *ops = OPS(TRUNCATE("b/g", 5000), FALLOCATE("b/g", OP_PUNCH, 6000, 100),
                               WRITE("b/g", 20000, 2 * MIB));
    struct generator g = {0};
    explore_once(
        state, NULL, generate_join(&g, small_tree, OPS(FILL_POOL(0))),
        &(struct script){.ops = {ops}, .plan = {.images_per_point = 3}, .may_fill_up = true});
    generator_free(&g);
}

static void recovery_survives_a_crash_of_its_own(void **state)
{
    const struct op *ops = OPS(OP(OPEN, .path = "big", .to = "#0"), REMOVE("big"),
                               RENAME("a", "b/a", 0), WRITE("b/g", 10, 5000), OP(SYNC),
                               APPEND("b/g", 5000), OP(KILL), APPEND("b/g", 100), OP(REMOUNT));
    struct script script = {
        .ops = {ops},
        .plan = {.images_per_point = crash_effort(2, 3, 16),
                 .points_max = crash_effort(6, 10, 0),
                 .recrash_every = 2},
    };
    struct stage *stage = stage_new(crash_medium(state), crash_seed(), &eager_options, small_tree);
    stage_expect_sound(stage, &script);
    assert_true(stage_totals(stage).in_recovery > 0);
    stage_free(stage);
}

static int count_sizes(void *context, struct fs *fs, const struct model *state, struct error *why)
{
    (void)state;
    unsigned *seen = context;
    uint64_t size = pool_size(fs->store.pool);
    if (size != POOL_SIZE_MIN && size != 48 * MIB)
        return error_set(why, -EIO, "the pool has neither the old size nor the new");
    seen[size != POOL_SIZE_MIN]++;
    return 0;
}

static void growing_leaves_the_old_size_or_the_new(void **state)
{
    unsigned seen[2] = {0};
    struct script script = {
        .ops = {OPS(APPEND("f", 100), OP(GROW, .size = 48 * MIB), APPEND("f", 20 * KIB),
                    OP(CHECKPOINT))},
        .plan = {.images_per_point = crash_effort(3, 8, 200)},
        .context = seen,
        .inspect = count_sizes,
    };
    explore_once(state, NULL, OPS(CREATE("f"), APPEND("f", 5000), FILL_POOL(0)), &script);
    assert_true(seen[0] > 0 && seen[1] > 0);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        ON_BOTH_MEDIA(a_full_area_gives_up_a_directory),
        ON_BOTH_MEDIA(a_flat_directory_spreads_and_empties),
        ON_BOTH_MEDIA(the_edge_table_grows_and_shrinks),
        ON_BOTH_MEDIA(small_and_large_overwrites),
        ON_BOTH_MEDIA(replacing_by_rename_leaves_the_old_file_or_the_new),
        ON_BOTH_MEDIA(an_unlinked_open_file_is_freed_after_the_crash),
        ON_BOTH_MEDIA(a_full_pool_reuses_freed_space),
        ON_BOTH_MEDIA(the_journal_wraps_and_spills),
        cmocka_unit_test_prestate(on_file_the_timer_makes_changes_durable_without_fsync,
                                  (void *)POOL_FILE),
        ON_BOTH_MEDIA(a_truncation_that_is_undone_brings_its_bytes_back),
        ON_BOTH_MEDIA(recovery_survives_a_crash_of_its_own),
        ON_BOTH_MEDIA(growing_leaves_the_old_size_or_the_new),
    };
    if (argc > 1)
        cmocka_set_test_filter(argv[1]);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
