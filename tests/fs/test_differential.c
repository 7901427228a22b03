/* ADAPT_SEED repeats or varies a run. */
#include "differential.h"

static void run(enum pool_medium medium, struct fs_options options, unsigned salt, unsigned steps)
{
    options.count_holds = true;
    for (unsigned round = 0; round < (test_is_long() ? 25 : 1); round++) {
        struct fixture *fixture = fixture_open(medium, 128 * MIB, &options);
        differential_run(fixture, fixture_seed() + salt + 10 * round, steps);
        fixture_close(fixture);
    }
}

/* Areas, buckets and bounded steps so small that a short run meets every kind of growth. */
static const struct fs_options cramped = {
    .graph = {.bucket_limit = 3},
    .names = {.area_slots = 32, .path_max = 300},
    .data = {.swap_bytes = 8 * KIB, .step_runs = 2, .region_mappings = 8},
};

static void agrees_on_memory(void **state)
{
    (void)state;
    run(POOL_MEMORY, (struct fs_options){0}, 0, 20000);
}

static void agrees_when_everything_splits_early(void **state)
{
    (void)state;
    run(POOL_MEMORY, cramped, 1, 20000);
}

static void agrees_on_a_file(void **state)
{
    (void)state;
    run(POOL_FILE, cramped, 2, 6000);
}

static void agrees_when_every_file_is_wiped(void **state)
{
    (void)state;
    struct fs_options options = cramped;
    options.count_holds = true;
    for (enum pool_medium medium = POOL_MEMORY; medium <= POOL_FILE; medium++) {
        struct fixture *fixture = fixture_open(medium, 128 * MIB, &options);
        assert_ok(fs_set_flags(fixture->fs, FS_ROOT, FS_FLAG_SECURE));
        differential_run(fixture, fixture_seed() + medium, test_is_long() ? 100000 : 2500);
        fixture_close(fixture);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(agrees_on_memory),
        cmocka_unit_test(agrees_when_everything_splits_early),
        cmocka_unit_test(agrees_on_a_file),
        cmocka_unit_test(agrees_when_every_file_is_wiped),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
