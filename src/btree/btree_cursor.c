/*
 * Cursors. One keeps a validated copy of a leaf and steps through that. Leaves are not chained: the
 * separators on either side of one, noted on the way down, lead to its neighbours.
 */
#include <stdlib.h>

#include "btree_page.h"

struct kept_key {
    bool is_set;
    size_t size;
    uint8_t bytes[ADAPT_BTREE_KEY_MAX];
};

struct adapt_btree_cursor {
    adapt_btree tree;
    bool in_leaf;   /* the cursor is at `index` of the leaf; otherwise at `place`, if that is set */
    uint64_t epoch; /* in which the leaf was copied */
    size_t index;
    struct page leaf;
    void *large; /* the last large value */
    struct kept_key place, low, high;
    struct kept_key fences[2]; /* the leaf holds keys from the first up to the second */
    struct page_buffer buffer;
};

static void key_keep(struct kept_key *kept, const adapt_bytes *key)
{
    kept->is_set = key != NULL;
    kept->size = key ? key->size : 0;
    if (kept->size > 0)
        memcpy(kept->bytes, key->data, key->size);
}

static adapt_bytes key_of(const struct kept_key *kept)
{
    return adapt_bytes_of(kept->bytes, kept->size);
}

static void key_copy(struct kept_key *to, const struct kept_key *from)
{
    adapt_bytes key = key_of(from);
    key_keep(to, from->is_set ? &key : NULL);
}

int adapt_btree_cursor_open(const adapt_btree *tree, const adapt_bytes *low,
                            const adapt_bytes *high, adapt_btree_cursor **cursor)
{
    PASS(low ? btree_key_check(*low) : 0);
    PASS(high ? btree_key_check(*high) : 0);
    adapt_btree_cursor *made = malloc(sizeof(*made));
    if (!made)
        return ADAPT_NO_MEMORY;
    made->tree = *tree;
    made->in_leaf = false;
    made->large = NULL;
    key_keep(&made->place, NULL);
    key_keep(&made->low, low);
    key_keep(&made->high, high);
    *cursor = made;
    return 0;
}

void adapt_btree_cursor_close(adapt_btree_cursor *cursor)
{
    if (cursor)
        free(cursor->large);
    free(cursor);
}

/* A gap between keys: just before or just after `key`, or without one an end of the tree. */
struct gap {
    struct kept_key key;
    bool is_after;
};

/* The number of the page's keys that are before the gap, and with `or_equal` its own key too. */
static bool keys_before(const struct page *page, const struct gap *gap, bool or_equal,
                        size_t *count)
{
    bool exact = false;
    *count = gap->is_after ? page->head.count : 0;
    if (gap->key.is_set && !page_search(page, key_of(&gap->key), count, &exact))
        return false;
    *count += exact && (gap->is_after || or_equal);
    return true;
}

static bool note_fence(struct kept_key *fence, const struct page *page, size_t index)
{
    struct entry entry;
    if (index >= page->head.count)
        return true;
    if (!page_entry(page, index, &entry))
        return false;
    key_keep(fence, &entry.key);
    return true;
}

/* Copies the leaf in which the gap lies, and gives the number of its keys before the gap. */
static int descend(const struct access *access, adapt_btree_cursor *cursor, const struct gap *gap,
                   bool forward, size_t *before)
{
    struct page *page = &cursor->leaf;
    uint64_t neighbour = 0;
    cursor->fences[0].is_set = cursor->fences[1].is_set = false;
    PASS(page_borrow(access, cursor->tree.root.id, ANY_LEVEL, &cursor->buffer, page));
    while (page->head.level > 0) {
        uint64_t child;
        /* A separator's own key is to its right. */
        if (!keys_before(page, gap, forward, before) || !page_child(page, *before, &child) ||
            !note_fence(&cursor->fences[0], page, *before - 1) ||
            !note_fence(&cursor->fences[1], page, *before))
            return btree_damage(access);
        size_t beside = forward ? *before + 1 : *before - 1;
        if (beside > page->head.count || !page_child(page, beside, &neighbour))
            neighbour = 0;
        PASS(page_borrow(access, child, page->head.level - 1U, &cursor->buffer, page));
    }
    page_keep(page, &cursor->buffer);
    /* The next leaf is on its way while the caller steps through this one. */
    if (neighbour)
        adapt_node_prefetch(access->txn, (adapt_node){neighbour, 0}, PAGE_BYTES);
    PASS(adapt_validate(access->txn));
    return keys_before(page, gap, false, before) ? 0 : btree_damage(access);
}

/* The gap just inside the next leaf in this direction. False at the end of the tree. */
static bool cross_fence(const adapt_btree_cursor *cursor, bool forward, struct gap *gap)
{
    key_copy(&gap->key, &cursor->fences[forward]);
    gap->is_after = false;
    return gap->key.is_set;
}

/* Finds the key that is next to the gap. Returns 1, with its index in the leaf, or 0. */
static int find_beside(const struct access *access, adapt_btree_cursor *cursor, struct gap *gap,
                       bool forward, size_t *index)
{
    /* No leaf is empty, so the key is in the gap's leaf or the next. */
    for (unsigned leaves = 0; leaves < 2; leaves++) {
        size_t before;
        PASS(descend(access, cursor, gap, forward, &before));
        *index = forward ? before : before - 1;
        if (*index < cursor->leaf.head.count)
            return 1;
        if (!cross_fence(cursor, forward, gap))
            return 0;
    }
    return btree_damage(access);
}

static void gap_at(struct gap *gap, const struct kept_key *key, bool is_after)
{
    key_copy(&gap->key, key);
    gap->is_after = is_after;
}

/* Where a move starts to look. It never starts outside the cursor's range. */
static void gap_for(const adapt_btree_cursor *cursor, enum adapt_btree_move move, bool forward,
                    const adapt_bytes *key, struct gap *gap)
{
    key_keep(&gap->key, move >= ADAPT_AT_LEAST ? key : NULL);
    gap->is_after = !forward;
    if ((move == ADAPT_NEXT || move == ADAPT_PREVIOUS) && cursor->place.is_set)
        gap_at(gap, &cursor->place, forward);

    const struct kept_key *edge = forward ? &cursor->low : &cursor->high;
    if (!edge->is_set)
        return;
    int order = gap->key.is_set ? key_compare(key_of(&gap->key), key_of(edge)) : 0;
    if (!gap->key.is_set || (forward ? order < 0 : order >= 0))
        gap_at(gap, edge, false);
}

static bool is_past_range(const adapt_btree_cursor *cursor, adapt_bytes key, bool forward)
{
    if (forward)
        return cursor->high.is_set && key_compare(key, key_of(&cursor->high)) >= 0;
    return cursor->low.is_set && key_compare(key, key_of(&cursor->low)) < 0;
}

static int arrive(const struct access *access, adapt_btree_cursor *cursor, size_t index,
                  bool forward, adapt_bytes *key, adapt_bytes *value)
{
    struct entry entry;
    if (!page_entry(&cursor->leaf, index, &entry))
        return btree_damage(access);
    if (is_past_range(cursor, entry.key, forward))
        return 0;
    adapt_bytes bytes = entry.payload;
    if (value && entry.is_large) {
        if (value_size(&entry) > ADAPT_BTREE_VALUE_MAX)
            return btree_damage(access);
        free(cursor->large);
        cursor->large = malloc(value_size(&entry) + 1);
        PASS(cursor->large ? page_read_value(access, &entry, cursor->large) : ADAPT_NO_MEMORY);
        bytes = adapt_bytes_of(cursor->large, value_size(&entry));
    }
    cursor->in_leaf = true;
    cursor->index = index;
    *key = entry.key;
    if (value)
        *value = bytes;
    return 1;
}

static int seek(const struct access *access, adapt_btree_cursor *cursor, enum adapt_btree_move move,
                bool at_leaf_end, adapt_bytes *key, adapt_bytes *value)
{
    bool forward = move == ADAPT_FIRST || move == ADAPT_NEXT || move == ADAPT_AT_LEAST;
    struct entry entry;
    if (cursor->in_leaf && page_entry(&cursor->leaf, cursor->index, &entry))
        key_keep(&cursor->place, &entry.key);
    struct gap gap;
    if (at_leaf_end && !cross_fence(cursor, forward, &gap))
        return 0;
    if (!at_leaf_end)
        gap_for(cursor, move, forward, key, &gap);

    size_t index = 0;
    cursor->in_leaf = false;
    cursor->epoch = adapt_epoch(access->txn);
    int found = find_beside(access, cursor, &gap, forward, &index);
    return found <= 0 ? found : arrive(access, cursor, index, forward, key, value);
}

int adapt_btree_move(adapt_txn *txn, adapt_btree_cursor *cursor, enum adapt_btree_move move,
                     adapt_bytes *key, adapt_bytes *value)
{
    if (!txn || !cursor || !key || move > ADAPT_AT_MOST)
        return ADAPT_INVALID;
    const struct access access = {txn, &cursor->tree};
    bool steps = (move == ADAPT_NEXT || move == ADAPT_PREVIOUS) && cursor->in_leaf &&
                 cursor->epoch == adapt_epoch(txn);
    if (steps) {
        size_t index = move == ADAPT_NEXT ? cursor->index + 1 : cursor->index - 1;
        if (index < cursor->leaf.head.count)
            return arrive(&access, cursor, index, move == ADAPT_NEXT, key, value);
    }
    PASS(move >= ADAPT_AT_LEAST ? btree_key_check(*key) : 0);
    return seek(&access, cursor, move, steps, key, value);
}
