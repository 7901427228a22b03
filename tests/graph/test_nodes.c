/* Nodes: their bytes through resizes, in an aged pool, when wiped, and traced back to them. */
#include "rig.h"

#define NODES 12
#define SIZE_MAX_TESTED (3 * MIB)

struct shadow {
    node_id id;
    size_t size;
    uint8_t *bytes;
};

static int write_node(struct rig *rig, struct tx *tx, node_id id, uint64_t offset, const void *from,
                      size_t size)
{
    struct node node;
    TRY(node_load(rig->graph, tx, id, &node));
    return node_write(tx, &node, offset, from, size);
}

static struct node compare(struct rig *rig, const struct shadow *shadow)
{
    static uint8_t bytes[SIZE_MAX_TESTED];
    struct node node;
    assert_ok(READ(rig, node_load(rig->graph, tx, shadow->id, &node)));
    assert_int_equal(node.size, shadow->size);
    assert_ok(READ(rig, node_read(tx, &node, 0, bytes, node.size)));
    assert_true(memcmp(bytes, shadow->bytes, shadow->size) == 0);
    assert_int_equal(READ(rig, node_read(tx, &node, 1, bytes, node.size)), -ERANGE);
    return node;
}

static void step(struct rig *rig, snode_id owner, struct shadow *shadow, uint64_t *seed)
{
    static const size_t scales[] = {1, 40, 600, 4200, 9000, 70000};
    size_t size = chance_below(seed, scales[chance_below(seed, COUNT_OF(scales))]);
    unsigned choice = chance_below(seed, 5);
    struct node node;
    if (!shadow->id.v) {
        chance_fill(seed, shadow->bytes, shadow->size = size);
        shadow->id = rig_node(rig, owner, size, shadow->bytes);
    } else if (choice == 0) {
        assert_ok(WRITE(rig, node_delete(rig->graph, tx, shadow->id)));
        assert_int_equal(READ(rig, node_load(rig->graph, tx, shadow->id, &node)), -ESTALE);
        shadow->id = NODE(0);
        return;
    } else if (choice < 3) {
        size = choice == 1 ? size : shadow->size + size % 100;
        assert_ok(WRITE(rig, node_resize(rig->graph, tx, shadow->id, size, &node)));
        memset(shadow->bytes + shadow->size, 0, size - MIN(size, shadow->size));
        shadow->size = size;
    } else {
        size = MIN(size, shadow->size);
        size_t offset = chance_below(seed, shadow->size - size + 1);
        chance_fill(seed, shadow->bytes + offset, size);
        assert_ok(
            WRITE(rig, write_node(rig, tx, shadow->id, offset, shadow->bytes + offset, size)));
    }
    compare(rig, shadow);
}

static void run_model(struct rig *rig, uint64_t seed, unsigned steps)
{
    struct shadow shadows[NODES] = {0};
    snode_id owner = rig_snode(rig);
    uint64_t used = rig_used(rig);
    for (unsigned i = 0; i < NODES; i++)
        shadows[i].bytes = malloc(MIB);
    for (unsigned i = 0; i < steps; i++)
        step(rig, owner, &shadows[chance_below(&seed, NODES)], &seed);
    rig_reopen(rig);
    rig_check(rig);
    for (unsigned i = 0; i < NODES; i++) {
        if (shadows[i].id.v) {
            compare(rig, &shadows[i]);
            assert_int_equal(WRITE(rig, snode_delete(rig->graph, tx, owner)), -ENOTEMPTY);
            assert_ok(WRITE(rig, node_delete(rig->graph, tx, shadows[i].id)));
        }
        free(shadows[i].bytes);
    }
    assert_int_equal(rig_used(rig), used);
}

static void match_the_model_on_both_media(void **state)
{
    (void)state;
    for (enum pool_medium medium = POOL_MEMORY; medium <= POOL_FILE; medium++) {
        struct rig rig;
        rig_start(&rig, medium, POOL_SIZE_MIN, NULL);
        run_model(&rig, medium, 2000);
        rig_end(&rig);
    }
}

/* Leaves every other page of the pool taken. */
static void age(struct rig *rig, snode_id owner)
{
    static node_id ids[POOL_SIZE_MIN / POOL_PAGE];
    struct node_spec spec = {.owner = owner, .size = NODE_INLINE_MAX};
    struct node node;
    size_t count = 0;
    while (WRITE(rig, (tx_use_reserve(tx), node_create(rig->graph, tx, &spec, &node))) == 0)
        ids[count++] = node.id;
    for (size_t i = 0; i < count; i++)
        if (node_offset(ids[i]).v / POOL_PAGE % 2)
            assert_ok(WRITE(rig, node_delete(rig->graph, tx, ids[i])));
}

static void need_no_contiguous_pages(void **state)
{
    (void)state;
    struct rig rig;
    uint64_t seed = 5;
    rig_start(&rig, POOL_MEMORY, POOL_SIZE_MIN, NULL);
    snode_id owner = rig_snode(&rig);
    age(&rig, owner);

    /* More extents than one list holds. */
    struct shadow large = {.size = SIZE_MAX_TESTED, .bytes = malloc(SIZE_MAX_TESTED)};
    chance_fill(&seed, large.bytes, large.size);
    large.id = rig_node(&rig, owner, large.size, large.bytes);
    struct node node = compare(&rig, &large);
    assert_true(node.flags & NODE_SCATTERED);
    rig_check(&rig);
    struct graph_trace trace;
    assert_ok(graph_trace(rig.graph, node.bytes_at, &trace));
    assert_int_equal(trace.node.v, large.id.v);

    run_model(&rig, seed, 500);
    assert_ok(WRITE(&rig, node_delete(rig.graph, tx, large.id)));
    free(large.bytes);
    rig_end(&rig);
}

static void leave_no_bytes_behind_if_their_owner_wipes(void **state)
{
    (void)state;
    static const char secret[] = "a secret of 24 bytes....";
    static char bytes[20000];
    for (size_t i = 0; i < sizeof(bytes); i++)
        bytes[i] = secret[i % 24];
    struct rig rig;
    struct snode snode;
    struct node node;
    rig_start(&rig, POOL_MEMORY, POOL_SIZE_MIN, NULL);
    struct snode_spec spec = {.kind = SNODE_INODE, .flags = SNODE_WIPE};
    assert_ok(WRITE(&rig, snode_create(rig.graph, tx, &spec, &snode)));
    node_id id = rig_node(&rig, snode.id, 3000, bytes);
    assert_ok(WRITE(&rig, node_resize(rig.graph, tx, id, sizeof(bytes), &node)));
    assert_ok(WRITE(&rig, write_node(&rig, tx, id, 0, bytes, sizeof(bytes))));
    assert_ok(WRITE(&rig, node_resize(rig.graph, tx, id, sizeof(bytes) - 100, &node)));

    const struct pool *pool = rig.store.pool;
    assert_non_null(memmem(pool->data, pool_size(pool), secret, 24));
    assert_ok(WRITE(&rig, node_delete(rig.graph, tx, id)));
    assert_ok(store_finish_wipes(&rig.store));
    assert_null(memmem(pool->data, pool_size(pool), secret, 24));
    rig_end(&rig);
}

static void any_byte_is_traced_to_its_owner(void **state)
{
    (void)state;
    static const uint64_t sizes[] = {10, NODE_INLINE_MAX, 100000};
    struct rig rig;
    struct graph_trace trace;
    rig_start(&rig, POOL_MEMORY, POOL_SIZE_MIN, NULL);
    snode_id owner = rig_snode(&rig);
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        struct node node;
        node_id id = rig_node(&rig, owner, sizes[i], NULL);
        assert_ok(READ(&rig, node_load(rig.graph, tx, id, &node)));
        assert_ok(journal_checkpoint(rig.store.journal));
        assert_ok(graph_trace(rig.graph, off_add(node.bytes_at, sizes[i] - 1), &trace));
        assert_int_equal(trace.node.v, id.v);
        assert_int_equal(trace.owner.v, owner.v);
    }
    pool_off at;
    assert_ok(READ(&rig, snode_locate(rig.graph, tx, owner, &at)));
    assert_ok(graph_trace(rig.graph, off_add(at, 200), &trace));
    assert_true(trace.kind == SPACE_SNODES && trace.owner.v == owner.v && trace.start.v == at.v);
    assert_int_equal(graph_trace(rig.graph, OFF(POOL_SIZE_MIN), &trace), -ERANGE);
    rig_end(&rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(match_the_model_on_both_media),
        cmocka_unit_test(need_no_contiguous_pages),
        cmocka_unit_test(leave_no_bytes_behind_if_their_owner_wipes),
        cmocka_unit_test(any_byte_is_traced_to_its_owner),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
