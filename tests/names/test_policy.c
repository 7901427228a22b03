/* The SANS policy, on statistics alone. */
#include "sans_policy.h"
#include "support.h"

#define HALF_LIFE 8000

/* The root, then {parent, slots below, reads, writes, rewrites} for each inner directory. */
#define AREA(...)                                                                                  \
    area_of((const struct sans_directory[]){__VA_ARGS__},                                          \
            COUNT_OF(((const struct sans_directory[]){__VA_ARGS__})))

static struct sans_area area_of(const struct sans_directory *directories, unsigned count)
{
    return (struct sans_area){
        .directories = directories,
        .count = count,
        .capacity = NAMES_AREA_SLOTS,
        .slots = directories[0].slots + 1,
        .half_life_ms = HALF_LIFE,
    };
}

static struct sans_area below_another(struct sans_area area)
{
    area.can_return = true;
    return area;
}

#define expect_choice(area, expected_move, expected_directory)                                     \
    do {                                                                                           \
        struct sans_area judged = (area);                                                          \
        assert_int_equal(sans_choose(&judged).move, expected_move);                                \
        assert_int_equal(sans_choose(&judged).directory, expected_directory);                      \
    } while (0)

static void heat_weighs_writes_then_reads_then_size(void **state)
{
    (void)state;
    uint64_t base = sans_heat(100, 100, 100);
    assert_true(sans_heat(100, 200, 100) > sans_heat(200, 100, 100));
    assert_true(sans_heat(200, 100, 100) > sans_heat(100, 100, 200));
    assert_true(sans_heat(100, 100, 200) > base);
    assert_int_equal(sans_grade(sans_heat(0, 0, NAMES_AREA_SLOTS)), HEAT_COLD);
    assert_int_equal(sans_grade(base), HEAT_WARM);
    assert_int_equal(sans_grade(sans_heat(0, 600, 0)), HEAT_HOT);
}

static void only_what_is_hot_and_large_splits(void **state)
{
    (void)state;
    expect_choice(AREA({0, 2000, 0, 0, 0}, {0, 600, 0, 600, 0}), MOVE_POSITIVE_SPLIT, 1);
    expect_choice(AREA({0, 2000, 0, 0, 0}, {0, 600, 3000, 0, 0}), MOVE_POSITIVE_SPLIT, 1);
    expect_choice(AREA({0, 2000, 0, 0, 0}, {0, 600, 600, 0, 0}), 0, 0);
    expect_choice(AREA({0, 2000, 0, 0, 0}, {0, 100, 0, 9000, 0}), 0, 0);
}

static void the_split_goes_where_the_heat_is(void **state)
{
    (void)state;
    expect_choice(AREA({0, 2000, 0, 0, 0}, {0, 900, 0, 0, 0}, {1, 800, 0, 900, 0}),
                  MOVE_POSITIVE_SPLIT, 2);
    /* A directory that is itself busy, and one whose children share the heat. */
    expect_choice(AREA({0, 2000, 0, 0, 0}, {0, 900, 0, 900, 0}, {1, 800, 0, 900, 0}),
                  MOVE_POSITIVE_SPLIT, 1);
    expect_choice(
        AREA({0, 2000, 0, 0, 0}, {0, 900, 0, 0, 0}, {1, 400, 0, 900, 0}, {1, 400, 0, 900, 0}),
        MOVE_POSITIVE_SPLIT, 1);
    expect_choice(AREA({0, 2000, 0, 0, 0}, {0, 300, 0, 900, 0}, {0, 300, 0, 900, 0},
                       {0, 300, 0, 900, 0}, {0, 300, 0, 900, 0}, {0, 300, 0, 900, 0}),
                  0, 0);
}

static void a_directory_that_keeps_being_renamed_splits(void **state)
{
    (void)state;
    expect_choice(AREA({0, 2000, 0, 90000, 0}, {0, 600, 0, 1200, 1200}), MOVE_POSITIVE_SPLIT, 1);
    expect_choice(AREA({0, 2000, 0, 90000, 0}, {0, 600, 0, 600, 600}), 0, 0);
    expect_choice(AREA({0, 2000, 0, 90000, 0}, {0, 60, 0, 1200, 1200}), 0, 0);
}

static void a_cold_small_root_is_inherited(void **state)
{
    (void)state;
    expect_choice(below_another(AREA({0, 1100, 0, 10, 0}, {0, 1000, 0, 900, 0})), MOVE_INHERIT, 1);
    expect_choice(below_another(AREA({0, 1100, 0, 500, 0}, {0, 1000, 0, 900, 0})),
                  MOVE_POSITIVE_SPLIT, 1);
    expect_choice(below_another(AREA({0, 3000, 0, 10, 0}, {0, 1000, 0, 900, 0})),
                  MOVE_POSITIVE_SPLIT, 1);
    expect_choice(AREA({0, 1100, 0, 10, 0}, {0, 1000, 0, 900, 0}), MOVE_POSITIVE_SPLIT, 1);
}

static void a_cold_area_under_a_fifth_merges(void **state)
{
    (void)state;
    expect_choice(below_another(AREA({0, 818, 10, 0, 0})), MOVE_MERGE, 0);
    expect_choice(below_another(AREA({0, 819, 10, 0, 0})), 0, 0);
    expect_choice(below_another(AREA({0, 500, 0, 100, 0})), 0, 0); /* too cool to split, too */
    expect_choice(AREA({0, 10, 0, 0, 0}), 0, 0);
}

static void an_emptied_area_merges_once_it_is_quiet(void **state)
{
    (void)state;
    struct sans_area area = below_another(AREA({0, 400, 0, 5000, 0}));
    area.idle_ms = HALF_LIFE;
    expect_choice(area, 0, 0);
    area.peak_slots = 3000;
    expect_choice(area, MOVE_MERGE, 0);
    area.idle_ms = 10;
    expect_choice(area, 0, 0);
    area.requested = true;
    expect_choice(area, MOVE_MERGE, 0);
}

static void a_merge_that_was_undone_makes_the_next_wait(void **state)
{
    (void)state;
    struct sans_area area = below_another(AREA({0, 10, 0, 0, 0}));
    area.requested = true;
    area.idle_ms = HALF_LIFE / 2;
    for (area.merges = 1; area.merges < 5; area.merges++) {
        expect_choice(area, 0, 0);
        area.idle_ms *= 4;
        expect_choice(area, MOVE_MERGE, 0);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(heat_weighs_writes_then_reads_then_size),
        cmocka_unit_test(only_what_is_hot_and_large_splits),
        cmocka_unit_test(the_split_goes_where_the_heat_is),
        cmocka_unit_test(a_directory_that_keeps_being_renamed_splits),
        cmocka_unit_test(a_cold_small_root_is_inherited),
        cmocka_unit_test(a_cold_area_under_a_fifth_merges),
        cmocka_unit_test(an_emptied_area_merges_once_it_is_quiet),
        cmocka_unit_test(a_merge_that_was_undone_makes_the_next_wait),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
