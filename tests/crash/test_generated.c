/* Generated workloads: every sequence of one and of two operations, and seeded longer ones. */
#include <stdlib.h>

#include "generator.h"
#include "support.h"

#define CI_IMAGES 20000
#define LONG_IMAGES 1000000
#define PROGRESS_EVERY 10000

static const enum pool_medium media[] = {POOL_DAX, POOL_FILE};
static struct crash_totals totals[COUNT_OF(media)];

static uint64_t distinct_images(void)
{
    return totals[0].distinct + totals[1].distinct;
}

/* Stages have different pool seeds, so no image is counted in two of them. */
static void count_and_free(struct stage *stage, size_t medium)
{
    struct crash_totals more = stage_totals(stage);
    totals[medium].points += more.points;
    totals[medium].distinct += more.distinct;
    totals[medium].kills += more.kills;
    totals[medium].in_recovery += more.in_recovery;
    stage_free(stage);
}

static uint64_t stages;

static uint64_t next_seed(void)
{
    return crash_seed() * 1000000 + ++stages;
}

static void every_single_operation(void **state)
{
    (void)state;
    for (size_t medium = 0; medium < COUNT_OF(media); medium++) {
        struct stage *stage = stage_new(media[medium], next_seed(), &eager_options, small_tree);
        for (const struct op *op = small_tree_ops; op->kind != OP_END; op++) {
            struct script script = {
                .ops = {OPS(*op, OP(CHECKPOINT))},
                .plan = {.images_per_point = crash_effort(3, 8, 64),
                         .recrash_every = crash_effort(0, 40, 40)},
            };
            if (model_allows(stage_model(stage), op))
                stage_expect_sound(stage, &script);
        }
        count_and_free(stage, medium);
    }
}

static void pairs_that_start_with(struct stage *stage, const struct op *first, uint64_t *pairs)
{
    struct model model;
    model_copy(&model, stage_model(stage));
    bool allowed = model_apply(&model, first, 100);
    for (const struct op *second = small_tree_ops; allowed && second->kind != OP_END; second++) {
        /* Crashes before the second begins are those of the test above. */
        struct script script = {
            .ops = {OPS(*first, *second)},
            .plan = {.images_per_point = crash_effort(3, 3, 12), .skip_steps = 1},
        };
        if (model_allows(&model, second) && hash_mix(++*pairs) % crash_effort(40, 1, 1) == 0)
            stage_expect_sound(stage, &script);
    }
    model_free(&model);
}

static void every_pair_of_operations(void **state)
{
    (void)state;
    for (size_t medium = 0; medium < COUNT_OF(media); medium++) {
        struct stage *stage = stage_new(media[medium], next_seed(), &eager_options, small_tree);
        uint64_t pairs = 0;
        for (const struct op *first = small_tree_ops; first->kind != OP_END; first++)
            pairs_that_start_with(stage, first, &pairs);
        print_message("%s: %llu pairs are allowed\n", pool_medium_name(media[medium]),
                      (unsigned long long)pairs);
        count_and_free(stage, medium);
    }
}

enum style {
    STYLE_EAGER,
    STYLE_TWO_THREADS,
    STYLE_NEARLY_FULL,
    STYLE_DEFAULT_KNOBS,
    STYLES
};

static void random_script(size_t medium, enum style style)
{
    uint64_t seed = next_seed();
    struct generator generator = {.seed = seed};
    const struct op *setup = generate_tree(&generator, 10 + (unsigned)(hash_mix(seed) % 80));
    if (style == STYLE_NEARLY_FULL)
        setup = generate_join(&generator, setup, OPS(FILL_POOL(hash_mix(~seed) % (128 * KIB))));
    struct stage *stage =
        stage_new(media[medium], seed, style == STYLE_DEFAULT_KNOBS ? NULL : &eager_options, setup);

    struct script script = {
        .plan = {.images_per_point = crash_effort(3, 6, 8),
                 .points_max = crash_effort(12, 0, 0),
                 .recrash_every = 60},
        .may_fill_up = style == STYLE_NEARLY_FULL,
    };
    const struct model *start = stage_model(stage);
    if (style == STYLE_TWO_THREADS) {
        script.ops[0] = generate_ops(&generator, start, 0, 15, 0);
        script.ops[1] = generate_ops(&generator, start, 1, 15, 0);
    } else {
        unsigned flags = GENERATE_RESTARTS | (script.may_fill_up ? GENERATE_GREEDY : 0);
        script.ops[0] = generate_ops(&generator, start, 0, 40, flags);
    }
    stage_expect_sound(stage, &script);
    count_and_free(stage, medium);
    generator_free(&generator);
}

static void random_sequences(void **state)
{
    (void)state;
    const char *asked = getenv("ADAPT_CRASH_IMAGES");
    uint64_t wanted = asked ? strtoull(asked, NULL, 10) : crash_effort(0, CI_IMAGES, LONG_IMAGES);
    stages = 2 * COUNT_OF(media); /* the same seeds, whether or not the tests above have run */
    do {
        uint64_t before = distinct_images();
        for (size_t medium = 0; medium < COUNT_OF(media); medium++)
            for (enum style style = 0; style < STYLES; style++)
                random_script(medium, style);
        if (distinct_images() / PROGRESS_EVERY != before / PROGRESS_EVERY)
            print_message("%llu distinct images so far\n", (unsigned long long)distinct_images());
    } while (distinct_images() < wanted);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_single_operation),
        cmocka_unit_test(every_pair_of_operations),
        cmocka_unit_test(random_sequences),
    };
    if (argc > 1)
        cmocka_set_test_filter(argv[1]);
    int failures = cmocka_run_group_tests(tests, NULL, NULL);
    for (size_t medium = 0; medium < COUNT_OF(media); medium++)
        printf("%s: %llu distinct images at %llu points, of which %llu after a kill and %llu after "
               "a crash in recovery\n",
               pool_medium_name(media[medium]), (unsigned long long)totals[medium].distinct,
               (unsigned long long)totals[medium].points, (unsigned long long)totals[medium].kills,
               (unsigned long long)totals[medium].in_recovery);
    printf("%llu distinct crash images, %s\n", (unsigned long long)distinct_images(),
           failures ? "WITH VIOLATIONS" : "no violation");
    return failures;
}
