/* Every structure that libadapt keeps in a pool. */
#include <adapt/btree.h>
#include <adapt/kv.h>
#include <fcntl.h>
#include <stdio.h>

#include "maker.h"

#define NODE_TAG 7
/* More than the reserve, which stays free in one piece when the pool is full. */
#define SCATTERED_SIZE (1200 * KIB)

/* Lines that say where they are, so that no two parts are alike and all of them compress. */
static adapt_bytes lines(size_t size)
{
    static char text[SCATTERED_SIZE + 512];
    for (size_t at = 0; at < size;)
        at += (size_t)sprintf(text + at, "byte %-250zu\n", at);
    return adapt_bytes_of(text, size);
}

static adapt_type type_named(adapt_txn *txn, const char *name)
{
    adapt_type type;
    assert_ok(adapt_type_define(txn, name, &type));
    return type;
}

static adapt_node add_root(adapt_txn *txn, const char *name)
{
    adapt_node snode;
    assert_ok(adapt_snode_create(txn, 0750, &snode));
    assert_ok(adapt_root_create(txn, name, snode));
    return snode;
}

static adapt_node add_node(adapt_txn *txn, adapt_node snode, adapt_node source, adapt_label label,
                           size_t size)
{
    adapt_node node;
    assert_ok(adapt_node_create(txn, snode, NODE_TAG, lines(size).data, size, &node));
    assert_ok(adapt_edge_create(txn, source, label, node));
    return node;
}

adapt_node add_chain(adapt_txn *txn, const char *name, unsigned length)
{
    adapt_node snode = add_root(txn, name), last = snode;
    for (unsigned i = 0; i < length; i++)
        last = add_node(txn, snode, last, adapt_plain(type_named(txn, "next")), i % 50);
    return snode;
}

static int add_graph(adapt_txn *txn, void *context)
{
    (void)context;
    static const size_t sizes[] = {0, 1, 32, 33, 600, 2000, ADAPT_NODE_SIZE_PAGE, 5000, 70000};
    adapt_node snode = add_root(txn, "graph");
    adapt_type part = type_named(txn, "part");
    for (size_t i = 0; i < sizeof sizes / sizeof *sizes; i++)
        add_node(txn, snode, snode, adapt_numbered(part, sizes[i]), sizes[i]);
    add_node(txn, snode, snode, adapt_keyed(part, adapt_bytes_of("short\0key", 9)), 10);
    static char long_key[ADAPT_KEY_MAX] = "a key that is kept outside its edge";
    add_node(txn, snode, snode, adapt_keyed(part, adapt_bytes_of(long_key, sizeof long_key)), 20);

    adapt_node grown = add_node(txn, snode, snode, adapt_plain(part), 40);
    assert_ok(adapt_node_resize(txn, grown, NODE_TAG, 9000));
    assert_ok(adapt_edge_create(txn, grown, adapt_plain(type_named(txn, "ring")), grown));

    adapt_node chain = add_chain(txn, "chain", 5);
    assert_ok(adapt_edge_create(txn, grown, adapt_plain(type_named(txn, "other")), chain));
    assert_ok(adapt_tag_add(txn, snode, type_named(txn, "cites"), chain));
    return adapt_snode_chown(txn, chain, 1234, 5678);
}

static int add_store(adapt_txn *txn, void *context)
{
    (void)context;
    adapt_kv kv;
    assert_ok(adapt_kv_create(txn, "settings", 0640, &kv));
    for (unsigned i = 0; i < 300; i++) {
        char key[32];
        (void)sprintf(key, "key %u", i);
        assert_ok(adapt_kv_put(txn, &kv, adapt_text(key), lines(i)));
    }
    assert_ok(adapt_kv_put(txn, &kv, adapt_text(""), lines(20000)));
    return adapt_kv_put(txn, &kv, adapt_text("colour"), adapt_text("green"));
}

static int add_tree(adapt_txn *txn, void *context)
{
    (void)context;
    adapt_btree tree;
    adapt_btree_info info;
    assert_ok(adapt_btree_create(txn, "index", 0600, &tree));
    for (unsigned i = 0; i < 200; i++) {
        /* Keys that differ only at their end make for few in a branch, and so a tall tree. */
        char key[ADAPT_BTREE_KEY_MAX];
        (void)sprintf(key, "%0400u", i * 77 % 200);
        assert_ok(adapt_btree_put(txn, &tree, adapt_text(key), lines(i % 40 ? i : 6000)));
    }
    assert_ok(adapt_btree_put(txn, &tree, adapt_text("colour"), adapt_text("blue")));
    assert_ok(adapt_btree_stat(txn, &tree, &info));
    assert_true(info.height >= 3 && info.large_values > 0);
    return 0;
}

static int add_tags(adapt_txn *txn, void *context)
{
    const adapt_node *files = context;
    adapt_node note, graph;
    assert_ok(adapt_tag_add(txn, files[0], type_named(txn, "cites"), files[1]));
    assert_ok(adapt_node_create(txn, files[0], NODE_TAG, "a note", 6, &note));
    assert_ok(adapt_tag_add(txn, files[0], type_named(txn, "note"), note));
    assert_ok(adapt_root_get(txn, "graph", &graph));
    return adapt_tag_add(txn, graph, type_named(txn, "describes"), files[1]);
}

static int add_large_node(adapt_txn *txn, void *node)
{
    adapt_node snode = add_root(txn, "scattered");
    *(adapt_node *)node =
        add_node(txn, snode, snode, adapt_plain(type_named(txn, "part")), SCATTERED_SIZE);
    return 0;
}

/* A body is scattered only when the pool has no run of free pages that would hold it. */
static void add_scattered_node(struct fs *fs, adapt_pool *pool)
{
    const uint64_t piece = 32 * KIB;
    struct fs_attr filler;
    uint64_t size = 0;
    assert_ok(fs_tmpfile(fs, &as_root, FS_ROOT, 0600, &filler));
    while (fs_fallocate(fs, filler.inode, 0, size, piece) == 0)
        size += piece;
    for (uint64_t at = 0; at < size; at += 8 * piece)
        assert_ok(
            fs_fallocate(fs, filler.inode, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, at, piece));
    assert_ok(journal_reclaim(fs->store.journal));

    adapt_node handle;
    struct node node;
    assert_ok(adapt_run(pool, ADAPT_WRITE, add_large_node, &handle));
    assert_ok(
        TX_READ(fs->store.journal, tx, node_watch(fs->graph, tx, (node_id){handle.id}, &node)));
    assert_true(node.flags & NODE_SCATTERED);
    fs_forget(fs, filler.inode, 1);
}

void add_objects(struct fs *fs, adapt_pool *pool)
{
    adapt_node files[2];
    assert_ok(adapt_file_find(pool, "/tagged/paper", &files[0]));
    assert_ok(adapt_file_find(pool, "/tagged/data", &files[1]));
    assert_ok(adapt_run(pool, ADAPT_WRITE, add_graph, NULL));
    assert_ok(adapt_run(pool, ADAPT_WRITE, add_store, NULL));
    assert_ok(adapt_run(pool, ADAPT_WRITE, add_tree, NULL));
    assert_ok(adapt_run(pool, ADAPT_WRITE, add_tags, files));
    add_scattered_node(fs, pool);
}
