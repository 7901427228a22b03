/* The checker finds damage to each structure, and each broken invariant under a good checksum. */
#include "edge_table.h"
#include "rig.h"

struct scene {
    struct rig rig;
    struct snode snode, other;
    node_id node;
    struct edge_name name;
    struct path path;
    pool_off entry_at;
    struct edge_entry entry;
};

static const char long_key[] = "a key that is too long to lie in its entry";

static int fill(struct scene *scene, struct tx *tx)
{
    struct graph *graph = scene->rig.graph;
    node_id source = snode_node(scene->snode.id);
    for (uint64_t i = 0; i < 20; i++)
        TRY(edge_create(graph, tx, NUMBERED_EDGE(source, 300, i), source));
    TRY(edge_create(graph, tx, &scene->name, scene->node));
    TRY(link_create(graph, tx, source, 301, snode_node(scene->other.id)));
    TRY(todo_add(graph, tx, scene->snode.id, TODO_ORPHAN));
    TRY(snode_load(graph, tx, scene->snode.id, &scene->snode));
    TRY(snode_load(graph, tx, scene->other.id, &scene->other));

    uint64_t number = key_number(graph, long_key, sizeof(long_key));
    scene->path.position = position_of(graph, source.v, 300, EDGE_KEYED, number);
    TRY(edge_path_find(graph, tx, &scene->path, 0));
    for (unsigned i = 0; scene->entry.number != number; i++) {
        scene->entry_at = bucket_entry_at(scene->path.bucket, i);
        TRY(scene->path.head.prints[i] ? edge_entry_load(tx, scene->path.bucket, i, &scene->entry)
                                       : 0);
    }
    return 0;
}

static void scene_start(struct scene *scene)
{
    *scene = (struct scene){0};
    rig_start(&scene->rig, POOL_MEMORY, POOL_SIZE_MIN, &(struct graph_options){.bucket_limit = 4});
    scene->snode.id = rig_snode(&scene->rig);
    scene->other.id = rig_snode(&scene->rig);
    scene->node = rig_node(&scene->rig, scene->snode.id, 10, NULL);
    scene->name = *KEYED_EDGE(snode_node(scene->snode.id), 300, long_key, sizeof(long_key));
    assert_ok(WRITE(&scene->rig, fill(scene, tx)));
    rig_check(&scene->rig);
}

struct expectation {
    const char *words;
    bool met;
};

static void look_for(void *context, const char *line)
{
    struct expectation *expectation = context;
    expectation->met |= strstr(line, expectation->words) != NULL;
}

/* Changes one byte, and seals the unit that starts at `unit` again unless `size` is 0. */
static void flip(struct scene *scene, pool_off unit, size_t size, size_t offset, uint8_t bits)
{
    struct pool *pool = scene->rig.store.pool;
    pool->meta[unit.v + offset] ^= bits;
    if (size > 0) {
        uint32_t seal = unit_seal(pool->super.seed, unit, pool->meta + unit.v, size);
        memcpy(pool->meta + unit.v, &seal, sizeof(seal));
    }
}

static void expect_found(struct scene *scene, pool_off unit, size_t size, size_t offset,
                         uint8_t bits, const char *words)
{
    struct expectation expectation = {words, false};
    flip(scene, unit, size, offset, bits);
    rig_problems(&scene->rig, &(struct report){look_for, &expectation, 0});
    flip(scene, unit, size, offset, bits);
    if (!expectation.met)
        fail_msg("the checker did not say '%s'", words);
}

static int use_all(struct scene *scene, struct tx *tx)
{
    struct graph *graph = scene->rig.graph;
    TRY(edge_delete(graph, tx, &scene->name, NULL));
    TRY(todo_remove(graph, tx, scene->snode.id, TODO_ANY));
    return -ECANCELED;
}

static void flipped_bits_are_found_and_give_eio(void **state)
{
    (void)state;
    struct scene scene;
    scene_start(&scene);
    uint64_t directory = scene.path.directories[0];
    const struct {
        pool_off at;
        const char *words;
    } places[] = {
        {scene.snode.at, "s-node 8 at"},
        {off_add(scene.snode.at, SNODE_TODO_AT), "to-do list"},
        {node_offset(scene.node), "node at"},
        {scene.path.bucket, "a bucket has the wrong checksum"},
        {scene.entry_at, "an edge has the wrong checksum"},
        {OFF(scene.entry.key.apart.at), "key has the wrong checksum"},
        {directory_slot_at(directory, directory_index(directory, &scene.path.position)), "a slot"},
        {snode_top_at(scene.rig.graph, 0), "s-node table"},
    };
    for (size_t i = 0; i < COUNT_OF(places); i++) {
        expect_found(&scene, places[i].at, 0, 6, 0x10, places[i].words);
        flip(&scene, places[i].at, 0, 6, 0x10);
        assert_int_equal(WRITE(&scene.rig, use_all(&scene, tx)), -EIO);
        flip(&scene, places[i].at, 0, 6, 0x10);
        assert_int_equal(WRITE(&scene.rig, use_all(&scene, tx)), -ECANCELED);
    }
    expect_found(&scene, slot_target(directory), 0, 50, 1, "a directory has the wrong checksum");
    rig_end(&scene.rig);
}

#define FIELD(type, field) sizeof(struct type), offsetof(struct type, field)

static void broken_invariants_are_found(void **state)
{
    (void)state;
    struct scene scene;
    scene_start(&scene);
    pool_off snode = scene.snode.at;
    pool_off node = node_offset(scene.node);
    expect_found(&scene, snode, FIELD(snode_head, nodes), 2, "counts 3 nodes");
    expect_found(&scene, snode, FIELD(snode_head, edges_out), 1, "edges in and");
    expect_found(&scene, snode, FIELD(snode_head, kind), 8, "kind");
    expect_found(&scene, snode, FIELD(snode_head, index), 16, "another's index");
    expect_found(&scene, scene.other.at, FIELD(snode_head, todo), 1, "unfinished work");
    expect_found(&scene, node, FIELD(node_header, edges_in), 1, "edges in and");
    expect_found(&scene, node, FIELD(node_header, owner), 0x40, "does not exist");
    expect_found(&scene, node, FIELD(node_header, size) + 1, 1, "do not fit");
    expect_found(&scene, scene.entry_at, FIELD(edge_entry, target) + 1, 1, "does not exist");
    expect_found(&scene, scene.entry_at, FIELD(edge_entry, target) + 6, 1, "another s-node");
    expect_found(&scene, scene.entry_at, FIELD(edge_entry, source), 1, "wrong bucket");
    expect_found(&scene, slot_target(scene.path.directories[0]), FIELD(directory_head, depth), 1,
                 "disagrees with its slot");
    rig_end(&scene.rig);
}

static void the_layout_is_that_of_version_1(void **state)
{
    (void)state;
    assert_int_equal(offsetof(struct snode_head, generation), 8);
    assert_int_equal(offsetof(struct snode_head, mode), 20);
    assert_int_equal(offsetof(struct snode_head, edges_in), 40);
    assert_int_equal(offsetof(struct snode_head, index), 44);
    assert_int_equal(offsetof(struct node_header, size), 12);
    assert_int_equal(offsetof(struct node_header, place), 24);
    assert_int_equal(offsetof(struct edge_entry, number), 24);
    assert_int_equal(offsetof(struct edge_entry, form), 34);
    assert_int_equal(offsetof(struct edge_entry, key), 40);
    assert_int_equal(offsetof(struct directory_head, prefix), 40);
    assert_int_equal(node_at(SNODE(3), OFF(0x1040)).v, 0xc000000041);
    assert_int_equal(slot_encode(OFF(0x1000), 17, 8), 0x8118);

    const struct graph graph = {.seed = 42, .key_mask = ~EDGE_TIE_MASK};
    struct position position =
        position_of(&graph, 0xc000000041, 300, EDGE_KEYED, key_number(&graph, "key", 3));
    struct entry_hint hint = entry_hint(&position, EDGE_KEYED);
    assert_int_equal(position.words[0], 0x505a63a77e3336e8);
    assert_int_equal(position.words[1], 0x12c02000000);
    assert_int_equal(position.words[2], 0x67197794b2255800);
    assert_int_equal(hint.print, 198);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(flipped_bits_are_found_and_give_eio),
        cmocka_unit_test(broken_invariants_are_found),
        cmocka_unit_test(the_layout_is_that_of_version_1),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
