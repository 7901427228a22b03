/* Reading, searching and building pages. */
#include "btree_page.h"

/* The lowest two levels are seldom in the cache. A search there starts with about so many slots. */
#define LEAF_SLOTS 32U
#define BRANCH_SLOTS 96U

int btree_key_check(adapt_bytes key)
{
    if (key.size > ADAPT_BTREE_KEY_MAX)
        return ADAPT_KEY_TOO_LONG;
    return key.data || key.size == 0 ? 0 : ADAPT_INVALID;
}

uint32_t btree_key_hint(adapt_bytes key, size_t prefix_size)
{
    const uint8_t *bytes = key.data;
    uint32_t hint = 0;
    if (key.size >= prefix_size + sizeof(hint)) {
        memcpy(&hint, bytes + prefix_size, sizeof(hint));
        return __builtin_bswap32(hint);
    }
    for (size_t at = prefix_size; at < prefix_size + sizeof(hint); at++)
        hint = hint << 8 | (at < key.size ? bytes[at] : 0U);
    return hint;
}

/* Orders a key against all keys that start with the page's prefix; 0 if it is one of them. */
static int compare_with_prefix(const struct page *page, adapt_bytes key)
{
    const uint8_t *bytes = key.data;
    for (size_t at = 0; at < page->head.prefix_size; at++) {
        if (at == key.size)
            return -1;
        if (bytes[at] != page->head.prefix[at])
            return bytes[at] - page->head.prefix[at];
    }
    return 0;
}

bool page_shares_prefix(const struct page *page, adapt_bytes key)
{
    return compare_with_prefix(page, key) == 0;
}

int btree_damage(const struct access *access)
{
    int failure = adapt_fail(access->txn, ADAPT_DAMAGED);
    return failure < 0 ? failure : ADAPT_DAMAGED;
}

int page_borrow(const struct access *access, uint64_t id, unsigned level, struct page_buffer *spare,
                struct page *page)
{
    bool is_root = id == access->tree->root.id;
    adapt_node node = {id, is_root ? access->tree->root.stamp : 0};
    adapt_bytes bytes;
    if (level <= 1)
        adapt_node_prefetch(access->txn, node, slot_offset(level ? BRANCH_SLOTS : LEAF_SLOTS));
    int result = adapt_node_borrow(access->txn, node, TAG_PAGE, spare->bytes, PAGE_BYTES, &bytes);
    if (!is_root && (result == ADAPT_STALE || result == ADAPT_WRONG_TAG))
        return btree_damage(access);
    if (result == ADAPT_RANGE || (result == 0 && bytes.size != PAGE_BYTES))
        return btree_damage(access);
    PASS(result);

    page->id = id;
    page->bytes = bytes.data;
    memcpy(&page->head, bytes.data, sizeof(page->head));
    const struct page_head *head = &page->head;
    if (head->level > PAGE_LEVEL_MAX || (head->level != level && level != ANY_LEVEL) ||
        head->count > PAGE_ENTRIES_MAX || head->cells_at > PAGE_BYTES ||
        slot_offset(head->count) > head->cells_at || head->used > PAGE_ROOM ||
        head->prefix_size > PAGE_PREFIX_MAX)
        return btree_damage(access);
    return 0;
}

void page_keep(struct page *page, struct page_buffer *buffer)
{
    if (page->bytes == buffer->bytes)
        return;
    size_t cells_at = page->head.cells_at;
    memcpy(buffer->bytes, page->bytes, slot_offset(page->head.count));
    memcpy(buffer->bytes + cells_at, page->bytes + cells_at, PAGE_BYTES - cells_at);
    page->bytes = buffer->bytes;
}

bool page_child(const struct page *page, size_t number, uint64_t *id)
{
    struct entry entry;
    *id = page->head.first_child;
    if (number == 0)
        return true;
    if (!page_entry(page, number - 1, &entry))
        return false;
    memcpy(id, entry.payload.data, sizeof(*id));
    return true;
}

static uint32_t hint_at(const struct page *page, size_t index)
{
    uint32_t hint;
    memcpy(&hint, page->bytes + slot_offset(index), sizeof(hint));
    return hint;
}

bool page_search(const struct page *page, adapt_bytes key, size_t *index, bool *exact)
{
    size_t low = 0;
    size_t high = page->head.count;
    int side = compare_with_prefix(page, key);
    *exact = false;
    *index = side < 0 ? low : high;
    if (side != 0)
        return true;

    /* Hints settle nearly every comparison, so the cells, a cache miss each, are seldom read. */
    uint32_t hint = btree_key_hint(key, page->head.prefix_size);
    while (low < high) {
        size_t middle = (low + high) / 2;
        uint32_t other = hint_at(page, middle);
        bool is_above = hint > other;
        if (hint == other) {
            struct entry entry;
            if (!page_entry(page, middle, &entry))
                return false;
            int order = key_compare(key, entry.key);
            if (order == 0) {
                *exact = true;
                low = middle;
                break;
            }
            is_above = order > 0;
        }
        low = is_above ? middle + 1 : low;
        high = is_above ? high : middle;
    }
    *index = low;
    return true;
}

int page_read_value(const struct access *access, const struct entry *entry, void *out)
{
    if (!entry->is_large) {
        if (entry->payload.size > 0)
            memcpy(out, entry->payload.data, entry->payload.size);
        return 0;
    }
    struct large_value large = entry_large(entry);
    int result = adapt_node_read(access->txn, (adapt_node){large.id, 0}, TAG_LARGE_VALUE, 0, out,
                                 large.size);
    bool is_amiss = result == ADAPT_STALE || result == ADAPT_WRONG_TAG || result == ADAPT_RANGE;
    return is_amiss ? btree_damage(access) : result;
}

size_t btree_cell_encode(uint8_t *out, const struct entry *entry)
{
    uint16_t size = (uint16_t)(entry->payload.size | (entry->is_large ? CELL_LARGE : 0));
    memcpy(out, &size, sizeof(size));
    if (entry->key.size > 0)
        memcpy(out + CELL_HEAD, entry->key.data, entry->key.size);
    if (entry->payload.size > 0)
        memcpy(out + CELL_HEAD + entry->key.size, entry->payload.data, entry->payload.size);
    return entry_bytes(entry) - sizeof(struct page_slot);
}

size_t btree_key_common(adapt_bytes a, adapt_bytes b)
{
    size_t size = 0;
    while (size < a.size && size < b.size &&
           ((const uint8_t *)a.data)[size] == ((const uint8_t *)b.data)[size])
        size++;
    return size;
}

void page_build(struct page_buffer *buffer, unsigned level, uint64_t first_child,
                const struct entry *entries, size_t count)
{
    struct page_head head = {.level = (uint16_t)level,
                             .count = (uint16_t)count,
                             .cells_at = PAGE_BYTES,
                             .first_child = first_child};
    size_t common = count > 0 ? btree_key_common(entries[0].key, entries[count - 1].key) : 0;
    head.prefix_size = (uint8_t)(common < PAGE_PREFIX_MAX ? common : PAGE_PREFIX_MAX);
    if (common > 0)
        memcpy(head.prefix, entries[0].key.data, head.prefix_size);
    for (size_t i = 0; i < count; i++) {
        head.used = (uint16_t)(head.used + entry_bytes(&entries[i]));
        head.cells_at =
            (uint16_t)(head.cells_at + sizeof(struct page_slot) - entry_bytes(&entries[i]));
        btree_cell_encode(buffer->bytes + head.cells_at, &entries[i]);
        struct page_slot slot = {btree_key_hint(entries[i].key, head.prefix_size), head.cells_at,
                                 (uint16_t)entries[i].key.size};
        memcpy(buffer->bytes + slot_offset(i), &slot, sizeof(slot));
    }
    memcpy(buffer->bytes, &head, sizeof(head));
    memset(buffer->bytes + slot_offset(count), 0, head.cells_at - slot_offset(count));
}

int btree_trail_find(const struct access *access, adapt_bytes key, struct page_buffer *spare,
                     struct trail *trail, struct page *leaf)
{
    PASS(page_borrow(access, access->tree->root.id, ANY_LEVEL, spare, leaf));
    trail->root_level = leaf->head.level;
    trail->at_right_edge = true;
    for (;;) {
        unsigned level = leaf->head.level;
        size_t index;
        if (!page_search(leaf, key, &index, &trail->exact))
            return btree_damage(access);
        index += level > 0 && trail->exact;
        trail->steps[level].id = leaf->id;
        trail->steps[level].index = index;
        trail->at_right_edge &= index == leaf->head.count;
        if (level == 0)
            return 0;
        uint64_t child;
        if (!page_child(leaf, index, &child))
            return btree_damage(access);
        PASS(page_borrow(access, child, level - 1, spare, leaf));
    }
}
