/*
 * Fails the first allocation of an operation, then the second, and so on until it gets through.
 * The linker sends the engine's calls for DRAM to the wrappers here; see CMakeLists.txt.
 */
#include <string.h>

#include "generator.h"
#include "support.h"

enum resource {
    DRAM,
    POOL_SPACE,
};

static struct {
    bool armed;
    unsigned countdown;
    bool lasting; /* whether later allocations fail too */
    bool struck;
} fault;

static bool strikes(void)
{
    if (!fault.armed)
        return false;
    if (fault.struck)
        return fault.lasting;
    return fault.struck = fault.countdown-- == 0;
}

/* NOLINTBEGIN(bugprone-reserved-identifier): the linker chooses these names. */
#define WRAP(type, name, parameters, arguments, fails, failure)                                    \
    type __real_##name parameters;                                                                 \
    type __wrap_##name parameters                                                                  \
    {                                                                                              \
        return (fails) ? (failure) : __real_##name arguments;                                      \
    }

WRAP(void *, malloc, (size_t size), (size), strikes(), NULL)
WRAP(void *, calloc, (size_t count, size_t size), (count, size), strikes(), NULL)
WRAP(void *, realloc, (void *old, size_t size), (old, size), strikes(), NULL)
WRAP(void *, aligned_alloc, (size_t unit, size_t size), (unit, size), strikes(), NULL)
/* NOLINTEND(bugprone-reserved-identifier) */

static void arm(unsigned countdown, bool lasting)
{
    fault.countdown = countdown;
    fault.lasting = lasting;
    fault.struck = false;
    fault.armed = true;
}

static void expect_state(struct driver *driver, const struct model *model, const char *when)
{
    struct error why;
    if (driver_compare(driver->fs, model, &(struct leeway){0}, &why) < 0 ||
        fs_settle(driver->fs) < 0 || driver_check(driver->fs, &why) < 0)
        fail_msg("%s: %s", when, why.text);
}

static void open_or_fail(struct driver *driver)
{
    struct error why;
    if (driver_open(driver, &why) < 0)
        fail_msg("%s", why.text);
}

/* The operation must have all of its effect or none, and must work when it is tried again. */
static bool fail_once(struct stage *stage, const struct op *op, enum resource resource,
                      unsigned nth, bool lasting)
{
    char when[300];
    snprintf(when, sizeof(when), "with allocation %u%s failing in ", nth + 1,
             lasting ? " and all later ones" : "");
    op_describe(op, when, sizeof(when));
    struct driver driver = stage_copy(stage);
    open_or_fail(&driver);
    struct alloc *alloc = driver.fs->store.alloc;
    if (resource == DRAM)
        arm(nth, lasting);
    else
        alloc_fail_nth(alloc, nth + 1);
    struct op effect;
    int result = driver_try(&driver, op, 100, &effect);
    fault.armed = false;
    if (resource == POOL_SPACE)
        fault.struck = alloc_fail_nth(alloc, 0) == 0;
    if (result < 0 && (!fault.struck || result != (resource == DRAM ? -ENOMEM : -ENOSPC)))
        fail_msg("%s: it gives %s", when, strerror(-result));

    struct model model;
    model_copy(&model, stage_model(stage));
    model_apply(&model, &effect, 100);
    expect_state(&driver, &model, when);
    if (result < 0) {
        assert_int_equal(driver_apply(&driver, op, 101), 0);
        model_apply(&model, op, 101);
        expect_state(&driver, &model, when);
    }
    model_free(&model);
    assert_int_equal(fs_close(driver.fs), 0);
    return fault.struck;
}

static unsigned sweep(struct stage *stage, const struct op *ops, enum resource resource)
{
    unsigned failures = 0;
    for (const struct op *op = ops; op->kind != OP_END; op++) {
        if (op->kind == OP_KILL || !model_allows(stage_model(stage), op))
            continue;
        for (unsigned nth = 0; fail_once(stage, op, resource, nth, false); nth++)
            failures += 1 + (resource == DRAM && fail_once(stage, op, resource, nth, true));
    }
    return failures;
}

/* An area that is about to split, and operations too large for a transaction's own buffers. */
static unsigned sweep_large_operations(enum pool_medium medium, enum resource resource)
{
    struct generator g = {0};
    const struct op *setup = OPS(MKDIR("d"), CREATE("f"), APPEND("f", 64 * KIB));
    for (unsigned i = 0; i < 29; i++)
        setup = generate_join(&g, setup, OPS(CREATE(generate_path(&g, "d/%u", i))));
    const struct op *ops = OPS(MKDIR(generate_path(&g, "d/%0255d", 0)), RENAME("d", "e", 0),
                               SET_XATTR("f", "user.large", FS_XATTR_VALUE_MAX),
                               WRITE("f", 100, 100 * KIB), WRITE("f", TIB, 10));
    struct stage *stage = stage_new(medium, crash_seed(), &eager_options, setup);
    unsigned failures = sweep(stage, ops, resource);
    stage_free(stage);
    generator_free(&g);
    return failures;
}

static void sweep_operations(void **state, enum resource resource)
{
    struct stage *stage = stage_new(crash_medium(state), crash_seed(), &eager_options, small_tree);
    unsigned failures = sweep(stage, small_tree_ops, resource);
    stage_free(stage);
    failures += sweep_large_operations(crash_medium(state), resource);
    print_message("%u failures\n", failures);
    assert_true(failures > 20);
}

static void operations_survive_a_lack_of_dram(void **state)
{
    sweep_operations(state, DRAM);
}

static void operations_survive_a_lack_of_space(void **state)
{
    sweep_operations(state, POOL_SPACE);
}

/* Leaves a live journal, and an unlinked file on the to-do list. */
static struct driver killed_copy(struct stage *stage, struct model *model)
{
    const struct op *ops = OPS(OP(OPEN, .path = "big", .to = "#0"), REMOVE("big"),
                               APPEND("b/g", 9000), RENAME("a", "b/a", 0));
    struct driver driver = stage_copy(stage);
    open_or_fail(&driver);
    model_copy(model, stage_model(stage));
    for (unsigned i = 0; i < op_count(ops); i++) {
        assert_true(model_apply(model, &ops[i], 100 + i));
        assert_int_equal(driver_apply(&driver, &ops[i], 100 + i), 0);
    }
    fs_drop(driver.fs);
    return driver;
}

static void recovery_and_closing_lose_nothing_for_lack_of_dram(void **state)
{
    struct stage *stage = stage_new(crash_medium(state), crash_seed(), &eager_options, small_tree);
    unsigned nth = 0;
    for (bool struck = true; struck; nth++) {
        struct model model;
        struct driver driver = killed_copy(stage, &model);
        struct error why = {""};
        arm(nth, true);
        int result = driver_open(&driver, &why);
        if (result == 0)
            (void)fs_close(driver.fs);
        fault.armed = false;
        struck = fault.struck;
        if (result < 0 && (result != -ENOMEM || !strstr(why.text, "memory")))
            fail_msg("with allocation %u failing, opening gives %d: %s", nth + 1, result, why.text);

        open_or_fail(&driver);
        expect_state(&driver, &model, "after an opening that lacked memory");
        fs_drop(driver.fs);
        model_free(&model);
    }
    assert_true(nth > 10);
    stage_free(stage);
}

static void the_checker_never_takes_a_lack_of_dram_for_damage(void **state)
{
    struct stage *stage = stage_new(crash_medium(state), crash_seed(), &eager_options, small_tree);
    struct driver driver = stage_copy(stage);
    open_or_fail(&driver);
    unsigned nth = 0;
    do {
        struct error why;
        arm(nth++, false);
        int result = driver_check(driver.fs, &why);
        fault.armed = false;
        if (result != 0 && result != -ENOMEM)
            fail_msg("with allocation %u failing, %s", nth, why.text);
    } while (fault.struck);
    assert_true(nth > 3);
    fs_drop(driver.fs);
    stage_free(stage);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        ON_BOTH_MEDIA(operations_survive_a_lack_of_dram),
        ON_BOTH_MEDIA(operations_survive_a_lack_of_space),
        ON_BOTH_MEDIA(recovery_and_closing_lose_nothing_for_lack_of_dram),
        ON_BOTH_MEDIA(the_checker_never_takes_a_lack_of_dram_for_damage),
    };
    if (argc > 1)
        cmocka_set_test_filter(argv[1]);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
