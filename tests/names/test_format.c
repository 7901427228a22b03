/* Pins the layout. The numbers are those of docs/format/names.md, and none may ever change. */
#include "names_format.h"
#include "tree.h"

#define assert_field(type, field, at) assert_int_equal(offsetof(struct type, field), at)

static void structures_keep_their_fields(void **state)
{
    (void)state;
    assert_field(slot, kind, 4);
    assert_field(slot, type, 5);
    assert_field(slot, next, 6);
    assert_field(slot, inode, 8);
    assert_field(slot, parent, 12);
    assert_field(slot, text_length, 14);
    assert_field(slot, name_length, 16);
    assert_field(slot, shard_bits, 17);
    assert_field(slot, gate, 20);
    assert_field(slot, key, 24);
    assert_field(slot, cookie, 32);
    assert_field(slot, text, 40);
    assert_field(extension_slot, next, 6);
    assert_field(extension_slot, text, 8);
    assert_field(area_header, root, 4);
    assert_field(area_header, head, 8);
    assert_field(move_record, move, 4);
    assert_field(move_record, time, 8);
    assert_field(move_record, directory, 16);
    assert_field(move_record, from, 20);
    assert_field(move_record, to, 24);
    assert_field(move_record, entries, 28);
}

static uint64_t word_at(const struct pool *pool, uint64_t at)
{
    uint64_t word;
    uint64_t value;
    memcpy(&word, pool->meta + at, sizeof(word));
    assert_true(word_decode(OFF(at), word, &value));
    return value;
}

/* Finds "d/file" from the anchors with nothing but the specification. */
static void an_entry_is_where_the_specification_says(void **state)
{
    (void)state;
    struct tree tree;
    tree_open(&tree, POOL_SIZE_MIN, (struct names_options){.sans_off = true});
    snode_id directory = tree_mkdir(&tree, FS_ROOT, "d");
    snode_id file = tree_make(&tree, directory, "file", S_IFREG | 0644);
    const struct pool *pool = tree.fs->store.pool;
    uint64_t seed = pool->super.seed;

    uint64_t anchors = 8192 + 8 * 128;
    assert_int_equal(word_at(pool, anchors), 1);
    uint64_t area = 4096 * word_at(pool, 4096 * word_at(pool, 4096 * word_at(pool, anchors + 64)));
    assert_int_equal(word_at(pool, area + 64), 3);
    assert_int_equal(word_at(pool, area + 2048), 0x15);

    uint64_t key = hash_mix(hash_mix(seed ^ 1) + hash_bytes("d", 1, seed));
    key = hash_mix(key + hash_bytes("file", 4, seed));
    uint64_t cookie = hash_mix(hash_bytes("file", 4, seed) ^ directory.v) >> 16;
    uint64_t bucket = 4096 * word_at(pool, area + 128 + 8 * 136) + 64 * (key % 64);
    assert_int_equal(word_at(pool, bucket), key >> 52 << 12 | 2);
    uint64_t links = 4096 * word_at(pool, area + 128 + 8 * 128);
    assert_int_equal(word_at(pool, links + 16), cookie >> 26 << 26 | 0x3ffffff);

    uint64_t slots = 4096 * word_at(pool, area + 128);
    assert_int_equal(word_at(pool, slots + 128 + 120), 1 << 13 | 2);
    struct slot expected = {.kind = 1,
                            .type = 8,
                            .next = 0x1fff,
                            .inode = file.v,
                            .parent = 1,
                            .text_length = 4,
                            .name_length = 4,
                            .key = key,
                            .cookie = cookie,
                            .text = "file"};
    expected.seal = unit_seal(seed, OFF(slots + 256), &expected, 120);
    assert_memory_equal(pool->meta + slots + 256, &expected, 120);
    tree_finish(&tree);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(structures_keep_their_fields),
        cmocka_unit_test(an_entry_is_where_the_specification_says),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
