/* A repair that is cut off at any point can be run again, and then has lost nothing. */
#include <string.h>

#include "specimen.h"

static void run_repair(void *context, struct crash_run *run, const struct crash_pool *pool)
{
    (void)context;
    struct error said;
    crash_step_begin(run, 0);
    assert_int_equal(copy_repair(pool, false, &said), REPAIR_DONE);
    crash_sync_end(run, 0);
}

static int repair_again(void *context, const struct crash_pool *image,
                        const struct crash_window *window, struct error *why)
{
    struct error said;
    if (copy_check(image, why) != 0) {
        /* Closing may be cut off, but by then the pool is whole. */
        if (window->least[0] > 0)
            return -EIO;
        if (copy_repair(image, false, &said) != REPAIR_DONE)
            return error_set(why, -EIO, "the second repair says: %.500s", said.text);
        if (copy_check(image, why) != 0)
            return -EIO;
    }
    return compare_tree(context, image, why);
}

static void a_repair_survives_a_crash(void **state)
{
    struct specimen specimen;
    specimen_make(&specimen, crash_medium(state), crash_seed(), 0);
    struct crash_pool copy = crash_copy(specimen.rig);
    memset(copy_bytes(&copy) + POOL_TWIN_DISTANCE, 0x5a, POOL_PAGE);
    memset(copy_bytes(&copy) + pool_anchor(ANCHOR_NAMES, 0).v, 0x5a, 2 * POOL_LINE);
    crash_adopt_copy(specimen.rig);

    struct crash_workload workload = {"repair", &specimen, run_repair, repair_again, NULL};
    struct crash_plan plan = {.images_per_point = crash_effort(3, 5, 40),
                              .points_max = crash_effort(8, 0, 0)};
    crash_expect_sound(specimen.rig, &workload, &plan);
    assert_true(crash_totals(specimen.rig).distinct > 5);
    specimen_free(&specimen);
}

int main(void)
{
    const struct CMUnitTest tests[] = {ON_BOTH_MEDIA(a_repair_survives_a_crash)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
