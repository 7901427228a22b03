/* The s-node edge rules, permissions, and the named errors for each misuse. */
#include <stdio.h>

#include "site.h"

#define TAG 7
#define ALICE 1000
#define BOB 1001
#define CAROL 1002

struct scene {
    struct site site;
    adapt_type type;
    adapt_node snodes[2], nodes[2][2];
    adapt_node files[2], file_nodes[2];
};

static adapt_node attached_node(adapt_txn *txn, adapt_node snode, adapt_type type, uint64_t number)
{
    adapt_node node;
    assert_ok(adapt_node_create(txn, snode, TAG, "0123456789", 10, &node));
    assert_ok(adapt_edge_create(txn, snode, adapt_numbered(type, number), node));
    return node;
}

static int set_up(void **state)
{
    struct scene *scene = *state = calloc(1, sizeof(*scene));
    site_start(&scene->site, POOL_MEMORY, POOL_SIZE_MIN, NULL);
    for (unsigned i = 0; i < 2; i++) {
        const char *name = i ? "b" : "a";
        assert_ok(fs_make(scene->site.fs, &(struct fs_caller){.uid = ALICE + i}, FS_ROOT, name,
                          &(struct fs_new){.mode = S_IFREG | 0644}, NULL));
        assert_ok(adapt_file_find(scene->site.pool, name, &scene->files[i]));
    }
    /* The tests may not run as root, and the scene has several owners. */
    assert_ok(adapt_close(scene->site.pool));
    assert_ok(library_attach(scene->site.fs, &(adapt_options){.flags = ADAPT_OPEN_AS_USER},
                             &scene->site.pool, NULL));
    adapt_txn *txn = begin(scene->site.pool, ADAPT_WRITE);
    assert_ok(adapt_type_define(txn, "type", &scene->type));
    for (unsigned i = 0; i < 2; i++) {
        assert_ok(adapt_snode_create(txn, 0600, &scene->snodes[i]));
        scene->nodes[i][0] = attached_node(txn, scene->snodes[i], scene->type, 0);
        scene->nodes[i][1] = attached_node(txn, scene->snodes[i], scene->type, 1);
        assert_ok(adapt_node_create(txn, scene->files[i], TAG, "note", 4, &scene->file_nodes[i]));
        assert_ok(adapt_tag_add(txn, scene->files[i], scene->type, scene->file_nodes[i]));
    }
    assert_ok(adapt_commit(txn));
    return 0;
}

static int tear_down(void **state)
{
    site_end(&((struct scene *)*state)->site);
    free(*state);
    return 0;
}

static void every_cell_of_the_edge_rules_holds(void **state)
{
    struct scene *scene = *state;
    const adapt_node ends[] = {scene->snodes[0],     scene->nodes[0][0], scene->files[0],
                               scene->file_nodes[0], scene->nodes[0][1], scene->snodes[1],
                               scene->nodes[1][0],   scene->files[1],    scene->file_nodes[1]};
    /* Rows are the first four ends as sources. F: foreign, D: denied, I: invalid. */
    static const char *const edges[] = {"..DF..FDF", "..DF..FDF", "DDDDDDDDD", "DDDDDDDDD"};
    static const char *const tags[] = {"...F..F.F", "IIIIIIIII", ".F..F.F.F", "IIIIIIIII"};
    static const int results[128] = {
        ['F'] = ADAPT_FOREIGN, ['D'] = ADAPT_DENIED, ['I'] = ADAPT_INVALID};
    adapt_txn *txn = begin(scene->site.pool, ADAPT_WRITE);
    for (unsigned from = 0; from < 4; from++) {
        for (unsigned to = 0; to < COUNT_OF(ends); to++) {
            adapt_type type;
            char name[] = {'a' + from, 'a' + to, '\0'};
            assert_ok(adapt_type_define(txn, name, &type));
            const adapt_label labels[] = {adapt_plain(type), adapt_numbered(type, 1),
                                          adapt_keyed(type, adapt_text("key"))};
            for (unsigned form = 0; form < COUNT_OF(labels); form++) {
                int expected = results[(int)edges[from][to]];
                assert_int_equal(adapt_edge_create(txn, ends[from], labels[form], ends[to]),
                                 expected);
                if (from < 2)
                    assert_ok(adapt_edge_set(txn, ends[from], labels[form], ends[from]));
                assert_int_equal(adapt_edge_set(txn, ends[from], labels[form], ends[to]), expected);
            }
            assert_int_equal(adapt_tag_add(txn, ends[from], type, ends[to]),
                             results[(int)tags[from][to]]);
        }
    }
    assert_ok(adapt_commit(txn));
}

static void expect_stale(adapt_txn *txn, const struct scene *scene, adapt_node handle)
{
    adapt_node_info info;
    adapt_node other;
    adapt_label label = adapt_plain(scene->type);
    assert_error(adapt_node_stat(txn, handle, &info), ADAPT_STALE);
    assert_error(adapt_node_write(txn, handle, ADAPT_ANY_TAG, 0, "x", 1), ADAPT_STALE);
    assert_error(adapt_node_delete(txn, handle), ADAPT_STALE);
    assert_error(adapt_node_create(txn, handle, TAG, NULL, 1, &other), ADAPT_STALE);
    assert_error(adapt_edge_create(txn, handle, label, scene->snodes[0]), ADAPT_STALE);
    assert_error(adapt_edge_create(txn, scene->snodes[0], label, handle), ADAPT_STALE);
    assert_error(adapt_snode_discard(txn, handle), ADAPT_STALE);
}

static void invented_handles_are_stale(void **state)
{
    struct scene *scene = *state;
    uint64_t seed = 1;
    adapt_node real = scene->nodes[0][0];
    adapt_txn *txn = begin(scene->site.pool, ADAPT_WRITE);
    expect_stale(txn, scene, (adapt_node){0});
    expect_stale(txn, scene, (adapt_node){real.id, real.stamp + 1});
    expect_stale(txn, scene, (adapt_node){real.id ^ scene->snodes[0].id ^ scene->snodes[1].id, 0});
    expect_stale(txn, scene, (adapt_node){snode_node(SNODE_CATALOG).v, 0});
    expect_stale(txn, scene, (adapt_node){scene->files[0].id, 0});
    for (unsigned i = 0; i < 3000; i++) {
        uint64_t in_pool = scene->snodes[0].id | (1 + chance_below(&seed, POOL_SIZE_MIN / 64));
        if (in_pool != real.id && in_pool != scene->nodes[0][1].id)
            expect_stale(txn, scene, (adapt_node){i % 2 ? in_pool : chance(&seed), 0});
    }
    assert_ok(adapt_commit(txn));
    struct journal_stats stats;
    journal_stats(scene->site.fs->store.journal, &stats);
    assert_int_equal(stats.damage_seen, 0);
}

static void hints_of_nonsense_have_no_effect(void **state)
{
    struct scene *scene = *state;
    uint64_t seed = 1;
    adapt_label labels[40];
    adapt_txn *txn = begin(scene->site.pool, ADAPT_WRITE);
    for (unsigned round = 0; round < 300; round++) {
        adapt_node node = round % 2 ? scene->nodes[0][0] : (adapt_node){chance(&seed), 0};
        for (size_t i = 0; i < COUNT_OF(labels); i++)
            labels[i] = (adapt_label){.type = {(uint32_t)chance(&seed)},
                                      .form = (uint32_t)chance_below(&seed, 8),
                                      .number = chance(&seed),
                                      .key = {i % 3 ? "key" : NULL, i % 2 ? 3 : SIZE_MAX}};
        adapt_edge_prefetch(txn, node, labels, round % (COUNT_OF(labels) + 1));
        adapt_node_prefetch(txn, node, chance(&seed));
    }
    adapt_edge_prefetch(txn, scene->nodes[0][0], NULL, 1);
    adapt_edge_prefetch(NULL, scene->nodes[0][0], labels, 1);
    adapt_node_prefetch(NULL, scene->nodes[0][0], 1);
    assert_ok(adapt_commit(txn));
    struct journal_stats stats;
    journal_stats(scene->site.fs->store.journal, &stats);
    assert_int_equal(stats.damage_seen, 0);
}

static void a_handle_stays_stale_when_its_id_is_reused(void **state)
{
    struct scene *scene = *state;
    adapt_node snode;
    adapt_node old_snode;
    adapt_node old_node = scene->nodes[0][1];
    adapt_txn *txn = begin(scene->site.pool, ADAPT_WRITE);
    assert_ok(adapt_edge_delete(txn, scene->snodes[0], adapt_numbered(scene->type, 1)));
    assert_ok(adapt_snode_create(txn, 0600, &old_snode));
    assert_ok(adapt_snode_delete(txn, old_snode));
    assert_ok(adapt_commit(txn));
    site_used(&scene->site);

    txn = begin(scene->site.pool, ADAPT_WRITE);
    expect_stale(txn, scene, old_node);
    assert_ok(adapt_snode_create(txn, 0600, &snode));
    assert_int_equal(snode.id, old_snode.id);
    for (uint64_t i = 1; attached_node(txn, scene->snodes[0], scene->type, i).id != old_node.id;
         i++)
        assert_true(i < 50000);
    expect_stale(txn, scene, old_node);
    expect_stale(txn, scene, old_snode);
    assert_ok(adapt_commit(txn));
}

static int note_target(void *context, const struct edge *edge)
{
    if (edge->type == EDGE_XATTR)
        *(node_id *)context = edge->target;
    return 0;
}

static void the_file_systems_own_nodes_are_out_of_reach(void **state)
{
    struct scene *scene = *state;
    struct fs *fs = scene->site.fs;
    node_id xattr = {0};
    struct edge_range range = {.source = NODE(scene->files[0].id)};
    assert_ok(
        fs_setxattr(fs, &(struct fs_caller){0}, node_owner(range.source), "trusted.x", "1", 1, 0));
    assert_ok(
        TX_READ(fs->store.journal, tx, edge_list(fs->graph, tx, &range, note_target, &xattr)));
    assert_true(xattr.v != 0);

    adapt_txn *txn = begin(scene->site.pool, ADAPT_WRITE);
    expect_stale(txn, scene, (adapt_node){xattr.v, 0});
    adapt_label label = adapt_keyed((adapt_type){EDGE_XATTR}, adapt_text("trusted.x"));
    assert_error(adapt_edge_follow(txn, scene->files[0], label, &(adapt_node){0}), ADAPT_INVALID);
    assert_error(adapt_snode_chmod(txn, scene->files[0], 0777), ADAPT_DENIED);
    assert_error(adapt_snode_discard(txn, scene->files[0]), ADAPT_DENIED);
    assert_error(adapt_root_create(txn, "file", scene->files[0]), ADAPT_DENIED);
    adapt_edges *edges;
    adapt_edge edge;
    assert_ok(adapt_edges_open(scene->files[0], (adapt_type){0}, &edges));
    adapt_edges_seek(edges, &(adapt_label){.type = {1}});
    assert_int_equal(adapt_edges_next(txn, edges, &edge), 1);
    assert_int_equal(edge.target.id, scene->file_nodes[0].id);
    assert_int_equal(adapt_edges_next(txn, edges, &edge), 0);
    adapt_edges_close(edges);
    assert_ok(adapt_commit(txn));
}

static void misuse_is_named_and_changes_nothing(void **state)
{
    struct scene *scene = *state;
    static char big[ADAPT_KEY_MAX + 1];
    adapt_node node = scene->nodes[0][0];
    adapt_node snode = scene->snodes[0];
    adapt_node made;
    adapt_txn *other;
    adapt_txn *txn = begin(scene->site.pool, ADAPT_WRITE);
    assert_error(adapt_node_read(txn, node, TAG + 1, 0, big, 1), ADAPT_WRONG_TAG);
    assert_error(adapt_node_write(txn, node, TAG + 1, 0, big, 1), ADAPT_WRONG_TAG);
    assert_error(adapt_node_write(txn, node, TAG, 10, big, 1), ADAPT_RANGE);
    assert_error(adapt_node_read(txn, node, TAG, SIZE_MAX, big, 2), ADAPT_RANGE);
    assert_error(adapt_node_borrow(txn, node, TAG, big, 9, &(adapt_bytes){0}), ADAPT_RANGE);
    assert_error(adapt_node_delete(txn, node), ADAPT_HAS_EDGES);
    assert_error(adapt_snode_delete(txn, snode), ADAPT_HAS_NODES);
    assert_error(adapt_node_resize(txn, node, TAG, ADAPT_NODE_SIZE_MAX + 1), ADAPT_TOO_BIG);
    assert_error(adapt_snode_create(txn, 04600, &made), ADAPT_INVALID);
    assert_error(adapt_edge_create(txn, snode, adapt_plain((adapt_type){999}), node),
                 ADAPT_INVALID);
    adapt_label too_long = adapt_keyed(scene->type, adapt_bytes_of(big, sizeof(big)));
    assert_error(adapt_edge_create(txn, snode, too_long, node), ADAPT_KEY_TOO_LONG);
    assert_error(adapt_root_create(txn, "", snode), ADAPT_INVALID);
    assert_error(adapt_root_create(txn, memset(big, 'n', ADAPT_NAME_MAX + 1), snode),
                 ADAPT_KEY_TOO_LONG);
    assert_ok(adapt_root_create(txn, big + 1, snode));
    assert_error(adapt_snode_discard(txn, snode), ADAPT_HAS_EDGES);
    assert_error(adapt_begin(scene->site.pool, ADAPT_READ, &other), ADAPT_THREAD_BUSY);
    assert_ok(adapt_nest(txn, &other));
    assert_error(adapt_node_retag(txn, node, TAG, 1), ADAPT_INVALID);
    assert_ok(adapt_node_retag(other, node, TAG, 1));
    assert_ok(adapt_commit(txn));

    txn = begin(scene->site.pool, ADAPT_READ);
    assert_ok(adapt_node_read(txn, node, TAG, 0, big, 10));
    assert_memory_equal(big, "0123456789", 10);
    assert_error(adapt_node_write(txn, node, TAG, 0, "x", 1), ADAPT_READ_ONLY);
    assert_ok(adapt_commit(txn));
}

static adapt_pool *as_user(const struct scene *scene, uint32_t uid, uint32_t gid)
{
    adapt_pool *pool;
    adapt_options options = {.flags = ADAPT_OPEN_AS_USER, .uid = uid, .gid = gid};
    assert_ok(library_attach(scene->site.fs, &options, &pool, NULL));
    return pool;
}

static void expect_rights(const struct scene *scene, adapt_pool *pool, unsigned bits, bool is_owner)
{
    adapt_node snode = scene->snodes[0];
    adapt_node node = scene->nodes[0][0];
    adapt_label label = adapt_numbered(scene->type, 0);
    int read = bits & 4 ? 0 : ADAPT_DENIED;
    int write = bits & 2 ? 0 : ADAPT_DENIED;
    int own = is_owner ? 0 : ADAPT_DENIED;
    adapt_node mine;
    adapt_txn *txn = begin(pool, ADAPT_WRITE);
    assert_int_equal(adapt_node_read(txn, node, TAG, 0, (char[1]){0}, 1), read);
    assert_int_equal(adapt_edge_follow(txn, snode, label, &mine), read);
    assert_int_equal(adapt_node_write(txn, node, TAG, 0, "x", 1), write);
    assert_int_equal(adapt_node_resize(txn, node, TAG, 1), write);
    assert_int_equal(adapt_node_create(txn, snode, TAG, NULL, 1, &mine), write);
    assert_int_equal(adapt_edge_delete(txn, snode, label), write);
    assert_ok(adapt_snode_create(txn, 0600, &mine));
    assert_int_equal(adapt_edge_create(txn, mine, label, snode), bits & 1 ? 0 : own);
    assert_int_equal(adapt_tag_add(txn, mine, scene->type, snode), read);
    assert_int_equal(adapt_root_create(txn, "mine", snode), own);
    assert_int_equal(adapt_snode_chmod(txn, snode, 0777), own);
    assert_error(adapt_snode_chown(txn, snode, CAROL + 1, UINT32_MAX), ADAPT_DENIED);
    adapt_abort(txn);
}

static void modes_are_enforced_for_owner_group_and_others(void **state)
{
    struct scene *scene = *state;
    adapt_pool *users[] = {as_user(scene, ALICE, 50), as_user(scene, BOB, 50),
                           as_user(scene, CAROL, 51)};
    for (uint32_t mode = 0; mode <= 0777; mode++) {
        adapt_txn *txn = begin(scene->site.pool, ADAPT_WRITE);
        assert_ok(adapt_snode_chown(txn, scene->snodes[0], ALICE, 50));
        assert_ok(adapt_snode_chmod(txn, scene->snodes[0], mode));
        assert_ok(adapt_commit(txn));
        for (unsigned user = 0; user < 3; user++)
            expect_rights(scene, users[user], mode >> (6 - 3 * user), user == 0);
    }
    for (unsigned user = 0; user < 3; user++)
        assert_ok(adapt_close(users[user]));
}

static void tags_obey_the_files_and_go_with_them(void **state)
{
    struct scene *scene = *state;
    struct fs *fs = scene->site.fs;
    adapt_node hers = scene->files[0];
    adapt_node his = scene->files[1];
    adapt_pool *alice = as_user(scene, ALICE, ALICE);
    adapt_txn *txn = begin(alice, ADAPT_WRITE);
    assert_error(adapt_tag_add(txn, his, scene->type, hers), ADAPT_DENIED);
    assert_error(adapt_node_write(txn, scene->file_nodes[1], TAG, 0, "x", 1), ADAPT_DENIED);
    assert_error(adapt_tag_remove(txn, his, scene->type, scene->file_nodes[1]), ADAPT_DENIED);
    assert_ok(adapt_tag_add(txn, hers, scene->type, his));
    assert_ok(adapt_commit(txn));
    assert_ok(adapt_close(alice));

    assert_ok(fs_set_flags(fs, node_owner(NODE(his.id)), FS_FLAG_IMMUTABLE));
    txn = begin(scene->site.pool, ADAPT_WRITE);
    assert_error(adapt_node_write(txn, scene->file_nodes[1], TAG, 0, "x", 1), ADAPT_DENIED);
    assert_ok(adapt_tag_add(txn, hers, scene->type, scene->snodes[0]));
    assert_ok(adapt_commit(txn));
    site_check(&scene->site);

    assert_ok(fs_unlink(fs, FS_ROOT, "a"));
    assert_ok(fs_settle(fs));
    adapt_snode_info info;
    txn = begin(scene->site.pool, ADAPT_WRITE);
    expect_stale(txn, scene, hers);
    expect_stale(txn, scene, scene->file_nodes[0]);
    assert_ok(adapt_snode_stat(txn, scene->snodes[0], &info));
    assert_int_equal(info.edges_in, 0);
    assert_ok(adapt_commit(txn));
}

#define SCENE_TEST(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCENE_TEST(every_cell_of_the_edge_rules_holds),
        SCENE_TEST(invented_handles_are_stale),
        SCENE_TEST(hints_of_nonsense_have_no_effect),
        SCENE_TEST(a_handle_stays_stale_when_its_id_is_reused),
        SCENE_TEST(the_file_systems_own_nodes_are_out_of_reach),
        SCENE_TEST(misuse_is_named_and_changes_nothing),
        SCENE_TEST(modes_are_enforced_for_owner_group_and_others),
        SCENE_TEST(tags_obey_the_files_and_go_with_them),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
