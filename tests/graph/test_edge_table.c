/* The edge table against a model, through splits, merges and colliding keys. */
#include "rig.h"

#define SOURCES 300
#define TARGETS 4
#define NAMES 3000

struct model {
    struct rig rig;
    node_id sources[SOURCES];
    struct named {
        struct edge_name name;
        uint8_t key[64];
        node_id target; /* 0 while there is no such edge */
        bool listed;
    } names[NAMES];
};

/* A few sources get most of the edges, and numbers are dense, sparse and extreme. */
static void invent_names(struct model *model, uint64_t *seed, unsigned keyed_share)
{
    for (unsigned i = 0; i < NAMES; i++) {
        struct named *named = &model->names[i];
        unsigned source = chance_below(seed, i % 3 ? 3 : SOURCES);
        uint64_t numbers[] = {i, (uint64_t)i << 40, UINT64_MAX - i + 3, hash_mix(i)};
        named->name = (struct edge_name){.source = model->sources[source],
                                         .type = 300 + chance_below(seed, 3),
                                         .form = EDGE_ENUMERATED,
                                         .number = numbers[i < 4 ? 2 : chance_below(seed, 4)]};
        if (i >= 4 && i % 50 == 0) {
            named->name.form = EDGE_PLAIN;
            named->name.type = 1000 + i * 70001;
        } else if (i >= 4 && i % keyed_share == 1) {
            named->name.form = EDGE_KEYED;
            named->name.key = memcpy(named->key, &i, sizeof(i));
            named->name.key_size = sizeof(i) + chance_below(seed, sizeof(named->key) - sizeof(i));
        }
    }
}

static void step(struct model *model, uint64_t *seed, unsigned fill_percent)
{
    struct rig *rig = &model->rig;
    struct named *named = &model->names[chance_below(seed, NAMES)];
    const struct edge_name *name = &named->name;
    node_id target = model->sources[chance_below(seed, TARGETS)];
    node_id found = {0};
    assert_int_equal(READ(rig, edge_follow(rig->graph, tx, name, &found)),
                     named->target.v ? 0 : -ENOENT);
    assert_int_equal(found.v, named->target.v);

    if (chance_below(seed, 100) >= fill_percent) {
        assert_int_equal(WRITE(rig, edge_delete(rig->graph, tx, name, NULL)),
                         named->target.v ? 0 : -ENOENT);
        named->target = NODE(0);
    } else if (chance_below(seed, 2)) {
        assert_ok(WRITE(rig, edge_set(rig->graph, tx, name, target, &found)));
        assert_int_equal(found.v, named->target.v);
        named->target = target;
    } else {
        assert_int_equal(WRITE(rig, edge_create(rig->graph, tx, name, target)),
                         named->target.v ? -EEXIST : 0);
        named->target = named->target.v ? named->target : target;
    }
}

struct lister {
    struct model *model;
    struct edge_range range;
    unsigned room;
};

static bool is_named(const struct edge *edge, const struct edge_name *name)
{
    if (edge->source.v != name->source.v || edge->type != name->type || edge->form != name->form)
        return false;
    if (edge->form == EDGE_KEYED)
        return edge->key_size == name->key_size && !memcmp(edge->key, name->key, name->key_size);
    return edge->form == EDGE_PLAIN || edge->number == name->number;
}

static int tick_off(void *context, const struct edge *edge)
{
    struct lister *lister = context;
    const struct edge_cursor *before = &lister->range.after;
    assert_true(edge->type != before->type   ? edge->type > before->type
                : edge->form != before->form ? edge->form > before->form
                                             : edge->number > before->number);
    lister->range.after = edge_cursor_at(edge);
    struct named *named = lister->model->names;
    while (!is_named(edge, &named->name))
        assert_true(++named < lister->model->names + NAMES);
    assert_false(named->listed);
    assert_int_equal(named->target.v, edge->target.v);
    named->listed = true;
    return --lister->room == 0;
}

/* Lists in pieces, with other changes in between. */
static void compare_listings(struct model *model, uint64_t *seed, uint32_t type)
{
    static bool was_absent[NAMES];
    struct rig *rig = &model->rig;
    for (unsigned i = 0; i < NAMES; i++)
        model->names[i].listed = was_absent[i] = false;
    for (unsigned source = 0; source < SOURCES; source++) {
        struct lister lister = {model, {.source = model->sources[source], .type = type}, 0};
        for (int more = 1; more;) {
            struct edge_range range = lister.range;
            lister.room = 1 + chance_below(seed, 40);
            assert_ok(more = READ(rig, edge_list(rig->graph, tx, &range, tick_off, &lister)));
            for (unsigned i = 0; i < NAMES && (more || source == 0); i++)
                was_absent[i] |= !model->names[i].target.v;
            if (more)
                step(model, seed, 50);
        }
    }
    for (unsigned i = 0; i < NAMES; i++) {
        const struct named *named = &model->names[i];
        if (type && named->name.type != type)
            assert_false(named->listed);
        else if (!was_absent[i] && named->target.v)
            assert_true(named->listed);
    }
}

static void run_model(uint64_t seed, struct graph_options options, unsigned keyed_share)
{
    struct model *model = calloc(1, sizeof(*model));
    struct rig *rig = &model->rig;
    rig_start(rig, POOL_MEMORY, 64 * MIB, &options);
    for (unsigned i = 0; i < SOURCES; i++)
        model->sources[i] = snode_node(rig_snode(rig));
    invent_names(model, &seed, keyed_share);
    uint64_t used = rig_used(rig);

    static const unsigned fills[] = {90, 10, 60};
    for (unsigned phase = 0; phase < COUNT_OF(fills); phase++) {
        for (unsigned i = 0; i < 2 * NAMES; i++)
            step(model, &seed, fills[phase]);
        compare_listings(model, &seed, phase == 1 ? 301 : 0);
        rig_check(rig);
    }
    struct graph_counters counters;
    graph_counters(rig->graph, &counters);
    assert_true(counters.bucket_splits > 0 && counters.directory_growths > 0);
    assert_true(counters.bucket_merges > 0 || options.bucket_limit == 2);

    rig_reopen(rig);
    for (unsigned i = 0; i < NAMES; i++)
        if (model->names[i].target.v)
            assert_ok(WRITE(rig, edge_delete(rig->graph, tx, &model->names[i].name, NULL)));
    assert_int_equal(rig_used(rig), used);
    rig_end(rig);
    free(model);
}

static void matches_the_model(void **state)
{
    (void)state;
    static const unsigned limits[] = {2, 6, 0};
    for (uint64_t seed = 0; seed < (test_is_long() ? 90 : 3); seed++)
        run_model(seed, (struct graph_options){.bucket_limit = limits[seed % 3]}, 2);
}

static void keeps_keys_with_equal_hashes_apart(void **state)
{
    (void)state;
    run_model(7, (struct graph_options){.bucket_limit = 6, .key_bits = 3}, 3);
}

static int add_keys(struct rig *rig, struct tx *tx, node_id source, uint64_t first, uint64_t count)
{
    for (uint64_t key = first; key < first + count; key++)
        TRY(edge_create(rig->graph, tx, KEYED_EDGE(source, 300, &key, sizeof(key)), source));
    return 0;
}

static void stays_shallow_and_dense_under_one_huge_source(void **state)
{
    (void)state;
    uint64_t count = test_is_long() ? 10000000 : 100000;
    struct rig rig;
    rig_start(&rig, POOL_MEMORY, round_up(32 * MIB + count * 150, POOL_CHUNK), NULL);
    node_id source = snode_node(rig_snode(&rig));
    for (uint64_t first = 0; first < count; first += 1000)
        assert_ok(WRITE(&rig, add_keys(&rig, tx, source, first, 1000)));
    for (uint64_t key = 0; key < count + 100; key += 37) {
        node_id target;
        struct edge_name *name = KEYED_EDGE(source, 300, &key, sizeof(key));
        assert_int_equal(READ(&rig, edge_follow(rig.graph, tx, name, &target)),
                         key < count ? 0 : -ENOENT);
    }
    struct graph_shape shape;
    assert_ok(graph_shape(rig.graph, &(struct report){0}, &shape));
    assert_int_equal(shape.edges, count);
    assert_in_range(shape.depth, 2, 3);
    assert_in_range(shape.bytes / count, 64, 140);
    rig_end(&rig);
}

static void takes_keys_up_to_the_limit(void **state)
{
    (void)state;
    static uint8_t key[EDGE_KEY_MAX + 1];
    static const size_t sizes[] = {0, EDGE_INLINE_KEY_MAX, EDGE_INLINE_KEY_MAX + 1, EDGE_KEY_MAX};
    struct rig rig;
    rig_start(&rig, POOL_FILE, POOL_SIZE_MIN, NULL);
    snode_id owner = rig_snode(&rig);
    node_id source = snode_node(owner);
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        node_id target = rig_node(&rig, owner, 0, NULL);
        node_id found;
        struct edge_name *name = KEYED_EDGE(source, EDGE_XATTR, key, sizes[i]);
        assert_ok(WRITE(&rig, edge_create(rig.graph, tx, name, target)));
        assert_ok(READ(&rig, edge_follow(rig.graph, tx, name, &found)));
        assert_int_equal(found.v, target.v);
    }
    struct edge_name *too_long = KEYED_EDGE(source, EDGE_XATTR, key, sizeof(key));
    assert_int_equal(WRITE(&rig, edge_create(rig.graph, tx, too_long, source)), -ENAMETOOLONG);
    rig_check(&rig);
    assert_int_equal(WRITE(&rig, snode_strip(rig.graph, tx, owner, 3)), 1);
    assert_int_equal(WRITE(&rig, snode_strip(rig.graph, tx, owner, 3)), 0);
    assert_ok(WRITE(&rig, snode_delete(rig.graph, tx, owner)));
    rig_end(&rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(matches_the_model),
        cmocka_unit_test(keeps_keys_with_equal_hashes_apart),
        cmocka_unit_test(stays_shallow_and_dense_under_one_huge_source),
        cmocka_unit_test(takes_keys_up_to_the_limit),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
