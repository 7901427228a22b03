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

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(agrees_on_memory),
        cmocka_unit_test(agrees_when_everything_splits_early),
        cmocka_unit_test(agrees_on_a_file),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
