/* Random changes to a file, compared with an array of bytes and a state for each page. */
#include <stdlib.h>
#include <string.h>

#include "data_rig.h"

#define SPAN (3 * MIB)
#define PAGES (SPAN / POOL_PAGE)

/* The file is one hole up to `base`, and the model covers what follows. */
struct model {
    struct rig rig;
    snode_id file;
    uint64_t seed;
    uint64_t base;
    uint64_t size;
    uint8_t bytes[SPAN];
    uint8_t states[PAGES];
    uint8_t scratch[SPAN];
};

struct range {
    uint64_t offset;
    uint64_t end;
};

static struct range pick_range(struct model *model)
{
    static const uint64_t longest[] = {100, 3 * POOL_PAGE, 3 * POOL_PAGE, 100 * KIB, MIB};
    uint64_t *seed = &model->seed;
    uint64_t offset = chance_below(seed, 4) ? chance_below(seed, SPAN) : MIN(model->size, SPAN - 1);
    uint64_t length = 1 + chance_below(seed, longest[chance_below(seed, COUNT_OF(longest))]);
    if (chance_below(seed, 2)) {
        offset = round_down(offset, POOL_PAGE);
        length = round_up(length, POOL_PAGE);
    }
    return (struct range){offset, MIN(offset + length, SPAN)};
}

static void set_states(struct model *model, uint64_t page, uint64_t end, enum data_state state)
{
    if (page < end)
        memset(model->states + page, state, end - page);
}

static void note_written(struct model *model, struct range range, const uint8_t *bytes)
{
    memmove(model->bytes + range.offset, bytes, range.end - range.offset);
    set_states(model, range.offset / POOL_PAGE, divide_up(range.end, POOL_PAGE), DATA_WRITTEN);
    model->size = MAX(model->size, range.end);
}

static void do_write(struct model *model, struct range range)
{
    uint64_t length = range.end - range.offset;
    chance_fill(&model->seed, model->scratch, length);
    assert_ok(
        file_write(&model->rig, model->file, model->base + range.offset, model->scratch, length));
    note_written(model, range, model->scratch);
}

/* These two leave a dead range behind, for whichever call comes next to deal with. */
static void do_truncate(struct model *model, uint64_t size)
{
    struct rig *rig = &model->rig;
    assert_ok(RIG_CHANGE(rig, tx, data_truncate(rig->data, tx, model->file, model->base + size)));
    if (size <= model->size) {
        memset(model->bytes + size, 0, SPAN - size);
        set_states(model, divide_up(size, POOL_PAGE), PAGES, DATA_HOLE);
    }
    model->size = size;
}

static void do_punch(struct model *model, struct range range)
{
    struct rig *rig = &model->rig;
    uint64_t length = range.end - range.offset;
    assert_ok(RIG_CHANGE(
        rig, tx, data_punch(rig->data, tx, model->file, model->base + range.offset, length)));
    memset(model->bytes + range.offset, 0, length);
    set_states(model, divide_up(range.offset, POOL_PAGE), range.end / POOL_PAGE, DATA_HOLE);
}

static void do_allocate(struct model *model, struct range range)
{
    bool keep_size = chance_below(&model->seed, 2);
    assert_ok(file_allocate(&model->rig, model->file, model->base + range.offset,
                            model->base + range.end, keep_size));
    for (uint64_t page = range.offset / POOL_PAGE; page * POOL_PAGE < range.end; page++)
        model->states[page] = MAX(model->states[page], DATA_UNWRITTEN);
    if (!keep_size)
        model->size = MAX(model->size, range.end);
}

static void do_copy(struct model *model, struct range to)
{
    struct rig *rig = &model->rig;
    uint64_t from = chance_below(&model->seed, model->size + 1), copied;
    uint64_t length = MIN(to.end - to.offset, model->size - from);
    int result = RIG_CHANGE(rig, tx,
                            data_copy(rig->data, tx, model->file, model->base + from, model->file,
                                      model->base + to.offset, to.end - to.offset, &copied));
    if (length && from < to.offset + length && to.offset < from + length) {
        assert_int_equal(result, -EINVAL);
        return;
    }
    assert_int_equal(result, 0);
    assert_in_range(copied, length > 0, length);
    to.end = to.offset + copied;
    if (copied && model->states[from / POOL_PAGE] == DATA_WRITTEN) {
        note_written(model, to, model->bytes + from);
    } else if (copied) {
        memset(model->bytes + to.offset, 0, copied);
        model->size = MAX(model->size, to.end);
    }
}

static void compare_seek(struct model *model, uint64_t offset, bool hole)
{
    struct rig *rig = &model->rig;
    uint64_t found = 0, expected = offset;
    while (expected < model->size && (model->states[expected / POOL_PAGE] == DATA_WRITTEN) == hole)
        expected = round_down(expected, POOL_PAGE) + POOL_PAGE;
    int result = TX_READ(rig->store.journal, tx,
                         data_seek(rig->data, tx, model->file, model->base + offset, hole, &found));
    if (offset >= model->size || (!hole && expected >= model->size)) {
        assert_int_equal(result, -ENXIO);
    } else {
        assert_int_equal(result, 0);
        assert_int_equal(found, model->base + MIN(expected, model->size));
    }
}

static void compare_layout(struct model *model)
{
    struct rig *rig = &model->rig;
    uint64_t base = model->base / POOL_PAGE, allocated = 0;
    for (uint64_t page = 0; page < PAGES;) {
        struct data_run run;
        assert_ok(
            TX_READ(rig->store.journal, tx,
                    data_run_at(rig->data, tx, model->file, base + page, base + PAGES, &run)));
        allocated += run.state == DATA_HOLE ? 0 : run.pages;
        for (uint64_t end = page + run.pages; page < end; page++)
            assert_int_equal(run.state, model->states[page]);
    }
    struct data_info info = file_info(rig, model->file);
    assert_int_equal(info.size, model->base + model->size);
    assert_true(info.trimming ? info.pages > allocated : info.pages == allocated);
}

static void compare_bytes(struct model *model, struct range range)
{
    range.end = MIN(range.end, model->size);
    if (range.offset < range.end)
        file_expect(&model->rig, model->file, model->base + range.offset,
                    model->bytes + range.offset, range.end - range.offset);
}

static void step(struct model *model)
{
    struct range range = pick_range(model);
    uint64_t choice = chance_below(&model->seed, 20);
    if (choice < 11)
        do_write(model, range);
    else if (choice < 12)
        do_truncate(model, range.offset);
    else if (choice < 15)
        do_punch(model, range);
    else if (choice < 17)
        do_allocate(model, range);
    else
        do_copy(model, range);
    compare_layout(model);
    compare_bytes(model, (struct range){round_down(range.offset, 2 * POOL_PAGE), range.end + 5000});
    compare_bytes(model, pick_range(model));
    compare_seek(model, pick_range(model).offset, choice % 2);
}

static void run_model(enum pool_medium medium, uint64_t base, uint64_t seed)
{
    struct model *model = calloc(1, sizeof(*model));
    struct rig *rig = &model->rig;
    unsigned steps = (test_is_long() ? 40000 : 1500) / (medium == POOL_FILE ? 4 : 1);
    model->seed = seed;
    model->base = base;
    rig_create(rig, medium, 64 * MIB, (struct data_options){.step_runs = 2, .swap_bytes = 9000});
    uint64_t free_at_first = rig_free_bytes(rig);
    model->file = file_new(rig);
    assert_ok(RIG_CHANGE(rig, tx, data_truncate(rig->data, tx, model->file, base)));

    for (unsigned i = 1; i <= steps; i++) {
        step(model);
        if (i % 300 == 0) {
            rig_crash(rig);
            assert_int_equal(rig_problems(rig), 0);
            compare_bytes(model, (struct range){0, SPAN});
        }
    }
    file_delete(rig, model->file);
    assert_int_equal(rig_free_bytes(rig), free_at_first);
    rig_finish(rig);
    free(model);
}

static void from_the_start_of_a_file(void **state)
{
    (void)state;
    run_model(POOL_MEMORY, 0, 1);
}

static void on_a_file_pool(void **state)
{
    (void)state;
    run_model(POOL_FILE, 0, 2);
}

static void across_a_border_of_every_level(void **state)
{
    (void)state;
    run_model(POOL_MEMORY, 4 * TIB - MIB, 3);
}

static void up_to_the_largest_size(void **state)
{
    (void)state;
    run_model(POOL_MEMORY, DATA_SIZE_MAX - SPAN, 4);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(from_the_start_of_a_file),
        cmocka_unit_test(on_a_file_pool),
        cmocka_unit_test(across_a_border_of_every_level),
        cmocka_unit_test(up_to_the_largest_size),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
