/* Pins the bytes of the front ends, as docs/format/library.md gives them. */
#include "site.h"

static adapt_node anchor_of(adapt_txn *txn, const char *root, const char *type_name,
                            adapt_type *type)
{
    adapt_node node;
    assert_ok(adapt_root_get(txn, root, &node));
    assert_ok(adapt_type_find(txn, type_name, type));
    assert_ok(adapt_edge_follow(txn, node, adapt_plain(*type), &node));
    return node;
}

static void the_layout_is_that_of_version_1(void **state)
{
    (void)state;
    struct site site;
    adapt_kv kv;
    adapt_btree tree;
    adapt_type type;
    adapt_bytes bytes;
    site_start(&site, POOL_MEMORY, POOL_SIZE_MIN, NULL);
    adapt_txn *txn = begin(site.pool, ADAPT_WRITE);
    assert_ok(adapt_kv_create(txn, "s", 0600, &kv));
    assert_ok(adapt_kv_put(txn, &kv, adapt_text("key"), adapt_text("value")));
    assert_ok(adapt_btree_create(txn, "t", 0600, &tree));
    assert_ok(adapt_btree_put(txn, &tree, adapt_text("key"), adapt_text("value")));

    adapt_node node = anchor_of(txn, "kv/s", "adapt.kv", &type);
    assert_ok(adapt_node_view(txn, node, 0x4b565401, &bytes));
    assert_ok(adapt_edge_follow(txn, node, adapt_keyed(type, adapt_text("key")), &node));
    assert_ok(adapt_node_view(txn, node, 0x4b565601, &bytes));
    assert_memory_equal(bytes.data, "value", 5);

    node = anchor_of(txn, "btree/t", "adapt.btree", &type);
    assert_ok(adapt_node_view(txn, node, 0x42545001, &bytes));
    const uint8_t *page = bytes.data;
    assert_int_equal(bytes.size, 4064);
    assert_memory_equal(page, "\0\0\1\0\xd6\x0f\x12\0", 8);
    assert_memory_equal(page + 48, "\0yek\xd6\x0f\3\0", 8);
    assert_memory_equal(page + 4054, "\5\0keyvalue", 10);
    assert_ok(adapt_commit(txn));
    site_end(&site);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(the_layout_is_that_of_version_1)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
