/* The simulator's own rules, shown with bare stores into free space. */
#include <string.h>

#include "crash.h"
#include "support.h"

#define AT OFF(POOL_SIZE_MIN / 2)
#define OLD 0xa5 /* the junk in free pages */

struct experiment {
    void (*store)(struct pool *pool);
    uint64_t distance; /* between the two bytes that are looked at */
    /* The pairs of bytes that images showed once the step had ended, in the same boot or not. */
    bool after_cut[256][256];
    bool after_kill[256][256];
};

static void run_stores(void *context, struct crash_run *run, const struct crash_pool *at)
{
    struct experiment *experiment = context;
    struct pool *pool;
    assert_int_equal(pool_open(at->path, &at->options.pool, &pool, NULL), 0);
    crash_step_begin(run, 0);
    experiment->store(pool);
    crash_step_end(run, 0);
    pool_close(pool);
}

static int note_bytes(void *context, const struct crash_pool *image,
                      const struct crash_window *window, struct error *why)
{
    struct experiment *experiment = context;
    struct pool *pool;
    (void)window;
    TRY(pool_open(image->path, &image->options.pool, &pool, why));
    const uint8_t *bytes = pool->data + AT.v;
    (pool->boot_id[0] == 1 ? experiment->after_kill
                           : experiment->after_cut)[bytes[0]][bytes[experiment->distance]] = true;
    pool_close(pool);
    return 0;
}

/* Gives the number of different pairs after a power cut. */
static unsigned observe(enum pool_medium medium, struct experiment *experiment)
{
    struct crash_rig *rig = crash_rig_new(medium, 1);
    struct crash_pool base = crash_base(rig);
    struct store store;
    assert_int_equal(store_create(&store, base.path, &base.recipe, &base.options, NULL), 0);
    assert_int_equal(store_publish(&store), 0);
    assert_int_equal(store_close(&store), 0);
    struct crash_workload workload = {"stores", experiment, run_stores, note_bytes, NULL};
    crash_expect_sound(rig, &workload,
                       &(struct crash_plan){.images_per_point = 100, .skip_steps = 1});
    crash_rig_free(rig);
    unsigned pairs = 0;
    for (unsigned i = 0; i < 256 * 256; i++)
        pairs += experiment->after_cut[i / 256][i % 256];
    return pairs;
}

static void store_undeclared(struct pool *pool)
{
    memset(pool->data + AT.v, 1, 2 * KIB);
    pool_fence(pool, POINT_OTHER);
}

static void store_unfenced(struct pool *pool)
{
    assert_int_equal(pool_write(pool, AT, NULL, 64), 0);
}

static void store_durably(struct pool *pool)
{
    store_unfenced(pool);
    assert_int_equal(pool_barrier(pool, POINT_OTHER), 0);
}

static void store_after_flush(struct pool *pool)
{
    store_unfenced(pool);
    memset(pool->data + AT.v, 1, 8);
    pool_fence(pool, POINT_OTHER);
}

static void store_twice(struct pool *pool)
{
    store_unfenced(pool);
    assert_int_equal(pool_write(pool, AT, "\1", 1), 0);
}

static void a_barrier_settles_what_was_declared(void **state)
{
    struct experiment experiment = {.store = store_durably, .distance = 63};
    assert_int_equal(observe(crash_medium(state), &experiment), 1);
    assert_true(experiment.after_cut[0][0]);
}

static void a_flush_alone_settles_nothing(void **state)
{
    struct experiment experiment = {.store = store_unfenced};
    assert_int_equal(observe(crash_medium(state), &experiment), 2);
    assert_true(experiment.after_cut[OLD][OLD] && experiment.after_cut[0][0]);
}

static void any_earlier_value_may_survive(void **state)
{
    struct experiment experiment = {.store = store_twice};
    assert_int_equal(observe(crash_medium(state), &experiment), 3);
}

static void undeclared_stores_tear_at_words_or_sectors(void **state)
{
    uint64_t piece = crash_medium(state) == POOL_DAX ? 8 : 512;
    struct experiment across = {.store = store_undeclared, .distance = piece};
    struct experiment within = {.store = store_undeclared, .distance = piece - 1};
    assert_int_equal(observe(crash_medium(state), &across), 4);
    assert_int_equal(observe(crash_medium(state), &within), 2);
}

static void a_flush_does_not_cover_a_later_store(void **state)
{
    (void)state;
    struct experiment experiment = {.store = store_after_flush};
    assert_int_equal(observe(POOL_DAX, &experiment), 2);
    assert_true(experiment.after_cut[0][0] && experiment.after_cut[1][1]);
}

static void a_kill_keeps_the_boot_and_every_store(void **state)
{
    (void)state;
    struct experiment experiment = {.store = store_undeclared};
    observe(POOL_FILE, &experiment);
    assert_true(experiment.after_kill[1][1] && !experiment.after_kill[OLD][OLD]);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ON_BOTH_MEDIA(a_barrier_settles_what_was_declared),
        ON_BOTH_MEDIA(a_flush_alone_settles_nothing),
        ON_BOTH_MEDIA(any_earlier_value_may_survive),
        ON_BOTH_MEDIA(undeclared_stores_tear_at_words_or_sectors),
        cmocka_unit_test(a_flush_does_not_cover_a_later_store),
        cmocka_unit_test(a_kill_keeps_the_boot_and_every_store),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
