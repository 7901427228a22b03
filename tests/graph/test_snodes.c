/* S-nodes: their indexes, their count and their to-do lists, against a model. */
#include "rig.h"

#define INDEXES 20000

struct model {
    struct rig rig;
    uint32_t generations[INDEXES]; /* 0 where there is none */
    uint8_t reasons[INDEXES];
    uint32_t count, highest;
};

static void create(struct model *model)
{
    struct snode snode;
    snode_id id = rig_snode(&model->rig);
    assert_in_range(id.v, SNODE_FIRST_ORDINARY, INDEXES - 1);
    assert_int_equal(model->generations[id.v], 0);
    assert_ok(READ(&model->rig, snode_load(model->rig.graph, tx, id, &snode)));
    model->generations[id.v] = snode.head.generation;
    model->count++;
    model->highest = MAX(model->highest, id.v);
}

static void delete (struct model *model, uint32_t index)
{
    assert_int_equal(WRITE(&model->rig, snode_delete(model->rig.graph, tx, SNODE(index))),
                     model->generations[index] ? 0 : -ESTALE);
    model->count -= model->generations[index] != 0;
    model->generations[index] = model->reasons[index] = 0;
}

static void change_reasons(struct model *model, uint32_t index, unsigned reason, bool add)
{
    struct graph *graph = model->rig.graph;
    int result =
        WRITE(&model->rig, (add ? todo_add : todo_remove)(graph, tx, SNODE(index), reason));
    assert_int_equal(result, model->generations[index] ? 0 : -ESTALE);
    if (result == 0)
        model->reasons[index] =
            add ? model->reasons[index] | reason : model->reasons[index] & ~reason;
}

static void compare(struct model *model)
{
    struct rig *rig = &model->rig;
    snode_id id = SNODE_CATALOG;
    size_t orphans = 0;
    for (uint32_t index = SNODE_FIRST_ORDINARY; index < INDEXES; index++) {
        if (!model->generations[index])
            continue;
        assert_ok(READ(rig, snode_next(rig->graph, tx, id, &id)));
        assert_int_equal(id.v, index);
        orphans += model->reasons[index] & TODO_ORPHAN;
    }
    assert_int_equal(READ(rig, snode_next(rig->graph, tx, id, &id)), -ENOENT);
    uint64_t count;
    assert_ok(READ(rig, snode_count(rig->graph, tx, &count)));
    assert_int_equal(count, model->count + 1);

    struct vec ids = {0};
    assert_ok(todo_gather(rig->graph, TODO_ORPHAN, &ids));
    assert_int_equal(ids.count, orphans);
    for (size_t i = 0; i < ids.count; i++)
        assert_true(model->reasons[((snode_id *)ids.items)[i].v] & TODO_ORPHAN);
    vec_free(&ids);
    rig_check(rig);
}

static void match_the_model_and_give_all_space_back(void **state)
{
    (void)state;
    struct model *model = calloc(1, sizeof(*model));
    uint64_t seed = 1;
    rig_start(&model->rig, POOL_MEMORY, POOL_SIZE_MIN, NULL);
    uint64_t used = rig_used(&model->rig);
    /* Past the first page of the table. */
    while (model->count < 9000)
        create(model);
    for (unsigned round = 0; round < 4; round++) {
        for (unsigned i = 0; i < 8000; i++) {
            uint32_t index = SNODE_FIRST_ORDINARY + chance_below(&seed, 9100);
            unsigned choice = chance_below(&seed, 4);
            if (choice == 0)
                delete (model, index);
            else if (choice == 1 && model->count < 9000)
                create(model);
            else
                change_reasons(model, index, 1U << chance_below(&seed, 2), chance_below(&seed, 2));
        }
        compare(model);
        rig_reopen(&model->rig);
    }
    assert_in_range(model->highest, 9000, 9000 + 3 * SNODE_GROUP_SIZE);
    for (uint32_t index = SNODE_FIRST_ORDINARY; index < INDEXES; index++)
        delete (model, index);
    compare(model);
    assert_int_equal(rig_used(&model->rig), used);
    rig_end(&model->rig);
    free(model);
}

static int create_many_and_fail(struct rig *rig, struct tx *tx)
{
    struct snode snode;
    for (unsigned i = 0; i < 100; i++)
        TRY(snode_create(rig->graph, tx, &(struct snode_spec){.kind = SNODE_INODE}, &snode));
    return -ECANCELED;
}

static void an_abort_gives_its_indexes_back(void **state)
{
    (void)state;
    struct rig rig;
    rig_start(&rig, POOL_MEMORY, POOL_SIZE_MIN, NULL);
    for (unsigned i = 0; i < 20; i++)
        assert_int_equal(WRITE(&rig, create_many_and_fail(&rig, tx)), -ECANCELED);
    for (unsigned i = 0; i < 200; i++)
        assert_in_range(rig_snode(&rig).v, SNODE_FIRST_ORDINARY, 240);
    rig_end(&rig);
}

static void the_root_has_its_index_once(void **state)
{
    (void)state;
    struct rig rig;
    struct snode snode;
    const struct snode_spec spec = {.id = SNODE_ROOT, .kind = SNODE_INODE};
    rig_start(&rig, POOL_MEMORY, POOL_SIZE_MIN, NULL);
    assert_ok(WRITE(&rig, snode_create(rig.graph, tx, &spec, &snode)));
    assert_int_equal(snode.id.v, 1);
    assert_int_equal(WRITE(&rig, snode_create(rig.graph, tx, &spec, &snode)), -EEXIST);
    assert_int_equal(READ(&rig, snode_load(rig.graph, tx, SNODE(0), &snode)), -ESTALE);
    assert_int_equal(READ(&rig, snode_load(rig.graph, tx, SNODE(UINT32_MAX), &snode)), -ESTALE);
    rig_end(&rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(match_the_model_and_give_all_space_back),
        cmocka_unit_test(an_abort_gives_its_indexes_back),
        cmocka_unit_test(the_root_has_its_index_once),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
