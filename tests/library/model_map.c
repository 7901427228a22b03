/* The part of the model for the key-value store and the B+tree. */
#include "world.h"

#define VALUE_MAX 9000

/*
 * Keys share long prefixes, or none, and some extend the one before, so that branches hold few
 * separators and the tree grows tall.
 */
adapt_bytes model_key(unsigned number)
{
    static _Thread_local uint8_t key[ADAPT_BTREE_KEY_MAX];
    static const size_t paddings[] = {0, 20, 900, 956, 700, 956};
    if (number == 0)
        return adapt_bytes_of(key, 0);
    size_t padding = paddings[number / 50 % COUNT_OF(paddings)];
    key[0] = (uint8_t)(number / 50 * 21);
    memset(key + 1, 'k', padding);
    key[1 + padding] = (uint8_t)(number % 50 / 2 * 10);
    key[2 + padding] = key[3 + padding] = 0;
    return adapt_bytes_of(key, 2 + padding + number % 2 * 2);
}

static adapt_bytes value_of(uint32_t version)
{
    static _Thread_local uint8_t value[VALUE_MAX];
    static const size_t scales[] = {1, 30, 30, 30, 200, 200, 1100, VALUE_MAX};
    size_t size = version % 3 ? version / 8 % scales[version % COUNT_OF(scales)] : 24;
    for (size_t i = 0; i < size; i++)
        value[i] = (uint8_t)((version >> i % 3 * 8) + i);
    return adapt_bytes_of(value, size);
}

static bool same(adapt_bytes a, adapt_bytes b)
{
    return a.size == b.size && memcmp(a.data, b.data, a.size) == 0;
}

int model_map_start(adapt_txn *txn, struct model_map *map, enum map_kind kind, unsigned keys)
{
    *map = (struct model_map){.kind = kind, .keys = keys, .put_percent = 70};
    return kind == MAP_KV ? adapt_kv_create(txn, "model", 0600, &map->kv)
                          : adapt_btree_create(txn, "model", 0600, &map->tree);
}

static int compare_key(adapt_txn *txn, const struct model_map *map, unsigned number,
                       struct error *why)
{
    uint8_t buffer[VALUE_MAX];
    adapt_bytes key = model_key(number);
    adapt_bytes value = {buffer, 0};
    EXPECT_RESULT(why,
                  map->kind == MAP_KV
                      ? adapt_kv_get(txn, &map->kv, key, &value)
                      : adapt_btree_get(txn, &map->tree, key, buffer, sizeof(buffer), &value.size),
                  map->versions[number] ? 0 : ADAPT_NOT_FOUND);
    EXPECT(why, !map->versions[number] || same(value, value_of(map->versions[number])));
    return 0;
}

static int change(adapt_txn *txn, struct model_map *map, uint64_t *seed, struct error *why)
{
    unsigned number = chance_below(seed, map->keys);
    TRY(compare_key(txn, map, number, why));
    adapt_bytes key = model_key(number);
    if (chance_below(seed, 100) < map->put_percent) {
        adapt_bytes value = value_of(map->versions[number] = 1 + chance_below(seed, 1 << 24));
        EXPECT_RESULT(why,
                      map->kind == MAP_KV ? adapt_kv_put(txn, &map->kv, key, value)
                                          : adapt_btree_put(txn, &map->tree, key, value),
                      0);
    } else {
        EXPECT_RESULT(why,
                      map->kind == MAP_KV ? adapt_kv_delete(txn, &map->kv, key)
                                          : adapt_btree_delete(txn, &map->tree, key),
                      map->versions[number] ? 0 : ADAPT_NOT_FOUND);
        map->versions[number] = 0;
    }
    return 0;
}

struct model_cursor {
    adapt_btree_cursor *real;
    int low, high;
    int place; /* -1 for none */
};

static int move_cursor(adapt_txn *txn, const struct model_map *map, struct model_cursor *cursor,
                       enum adapt_btree_move move, int sought, struct error *why)
{
    bool forward = move == ADAPT_FIRST || move == ADAPT_NEXT || move == ADAPT_AT_LEAST;
    int direction = forward ? 1 : -1;
    int at = forward ? 0 : WORLD_KEYS;
    if (move >= ADAPT_AT_LEAST)
        at = sought;
    else if (move >= ADAPT_NEXT && cursor->place >= 0)
        at = cursor->place + direction;
    at = forward ? MAX(at, cursor->low) : MIN(at, cursor->high - 1);
    while (at >= cursor->low && at < cursor->high && !map->versions[at])
        at += direction;
    bool exists = at >= cursor->low && at < cursor->high;

    adapt_bytes key = model_key(sought);
    adapt_bytes value;
    EXPECT_RESULT(why, adapt_btree_move(txn, cursor->real, move, &key, &value), exists);
    EXPECT(why, !exists || (same(key, model_key(at)) && same(value, value_of(map->versions[at]))));
    cursor->place = exists ? at : cursor->place;
    return 0;
}

/* Moves a cursor over a random range, and changes the tree under it. */
static int wander(adapt_txn *txn, struct model_map *map, uint64_t *seed, struct error *why)
{
    uint8_t kept[ADAPT_BTREE_KEY_MAX];
    bool has_low = chance_below(seed, 2);
    bool has_high = chance_below(seed, 2);
    struct model_cursor cursor = {NULL, has_low ? chance_below(seed, map->keys) : 0,
                                  has_high ? chance_below(seed, map->keys) : WORLD_KEYS, -1};
    adapt_bytes low = model_key(cursor.low);
    low.data = memcpy(kept, low.data, low.size);
    adapt_bytes high = model_key(cursor.high % WORLD_KEYS);
    int result = adapt_btree_cursor_open(&map->tree, has_low ? &low : NULL, has_high ? &high : NULL,
                                         &cursor.real);
    for (unsigned runs = 0; runs < 6 && result == 0; runs++) {
        enum adapt_btree_move move = chance_below(seed, ADAPT_AT_MOST + 1);
        for (unsigned i = move == ADAPT_NEXT || move == ADAPT_PREVIOUS ? 12 : 1; i > 0 && !result;
             i--)
            result = move_cursor(txn, map, &cursor, move, chance_below(seed, map->keys), why);
        if (result == 0 && chance_below(seed, 2))
            result = change(txn, map, seed, why);
    }
    adapt_btree_cursor_close(cursor.real);
    return result;
}

int model_map_step(adapt_txn *txn, struct model_map *map, uint64_t *seed, struct error *why)
{
    if (map->kind == MAP_BTREE && chance_below(seed, 10) == 0)
        return wander(txn, map, seed, why);
    return change(txn, map, seed, why);
}

static int compare_tree(adapt_txn *txn, const struct model_map *map, uint64_t count,
                        struct error *why)
{
    adapt_btree_info info;
    EXPECT_RESULT(why, adapt_btree_stat(txn, &map->tree, &info), 0);
    EXPECT(why, info.entries == count);
    struct model_cursor cursor = {NULL, 0, WORLD_KEYS, -1};
    int result = adapt_btree_cursor_open(&map->tree, NULL, NULL, &cursor.real);
    for (uint64_t i = 0; i < 2 * count + 2 && result == 0; i++)
        result = move_cursor(txn, map, &cursor, i <= count ? ADAPT_NEXT : ADAPT_PREVIOUS, 0, why);
    adapt_btree_cursor_close(cursor.real);
    return result;
}

static int compare_store(adapt_txn *txn, const struct model_map *map, uint64_t count,
                         uint64_t digest, struct error *why)
{
    uint64_t counted;
    EXPECT_RESULT(why, adapt_kv_count(txn, &map->kv, &counted), 0);
    EXPECT(why, counted == count);
    adapt_edges *cursor;
    adapt_bytes key;
    adapt_bytes value;
    int result = adapt_kv_cursor(&map->kv, &cursor);
    while (result >= 0 && (result = adapt_kv_next(txn, cursor, &key, &value)) > 0)
        digest -= hash_bytes(key.data, key.size, hash_bytes(value.data, value.size, 0));
    adapt_edges_close(cursor);
    EXPECT(why, result == 0 && digest == 0);
    return 0;
}

int model_map_compare(adapt_txn *txn, const struct model_map *map, struct error *why)
{
    uint64_t count = 0;
    uint64_t digest = 0;
    for (unsigned number = 0; number < map->keys; number++) {
        TRY(compare_key(txn, map, number, why));
        if (!map->versions[number])
            continue;
        adapt_bytes key = model_key(number);
        adapt_bytes value = value_of(map->versions[number]);
        digest += hash_bytes(key.data, key.size, hash_bytes(value.data, value.size, 0));
        count++;
    }
    return map->kind == MAP_KV ? compare_store(txn, map, count, digest, why)
                               : compare_tree(txn, map, count, why);
}
