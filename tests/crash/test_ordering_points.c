/* The simulator can fail: without any one ordering point of the protocol it finds a violation. */
#include "generator.h"
#include "support.h"

#define IMAGES 12

static const struct op *const setup = OPS(CREATE("old"), APPEND("old", 10000));

/* The padding goes once round the lane, so that its last record lands on the first. */
#define PAD PAD_JOURNAL(48 * KIB)
static const struct op *const ops =
    OPS(APPEND("old", 5000), RENAME("old", "new", 0), OP(SYNC), OP(CHECKPOINT), PAD, PAD, PAD, PAD,
        OP(CHECKPOINT), PAD, OP(SYNC));

static bool is_sound_without(void **state, unsigned dropped, unsigned images)
{
    struct stage *stage = stage_new(crash_medium(state), crash_seed(), NULL, setup);
    struct script script = {.ops = {ops}, .plan = {.images_per_point = images, .dropped = dropped}};
    struct error why;
    bool sound = stage_explore(stage, &script, &why);
    if (!sound)
        print_message("%.200s\n", why.text);
    stage_free(stage);
    return sound;
}

static void the_whole_protocol_is_sound(void **state)
{
    assert_true(is_sound_without(state, 0, crash_effort(2, IMAGES, IMAGES)));
}

static void new_data_must_precede_its_record(void **state)
{
    assert_false(is_sound_without(state, 1U << POINT_NEW_DATA, IMAGES));
}

static void a_record_must_precede_its_changes(void **state)
{
    assert_false(is_sound_without(state, 1U << POINT_RECORD, IMAGES));
}

static void changes_must_precede_retirement(void **state)
{
    assert_false(is_sound_without(state, 1U << POINT_APPLIED, IMAGES));
}

static void retirement_must_precede_reuse(void **state)
{
    assert_false(is_sound_without(state, 1U << POINT_RETIRED, IMAGES));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ON_BOTH_MEDIA(the_whole_protocol_is_sound),
        ON_BOTH_MEDIA(new_data_must_precede_its_record),
        ON_BOTH_MEDIA(a_record_must_precede_its_changes),
        ON_BOTH_MEDIA(changes_must_precede_retirement),
        ON_BOTH_MEDIA(retirement_must_precede_reuse),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
