/* Opening trees, looking keys up, and verifying a whole tree. */
#include "btree_page.h"

_Static_assert(ADAPT_BTREE_NAME_MAX == NAMED_NAME_MAX, "the header states the limit");

static const struct named_kind kind = {ADAPT_BTREE_PREFIX, "adapt.btree", TAG_PAGE};

int adapt_btree_open(adapt_txn *txn, const char *name, adapt_btree *tree)
{
    struct named named;
    PASS(named_open(txn, &kind, name, &named));
    *tree = (adapt_btree){named.snode, named.anchor, named.type};
    return 0;
}

int adapt_btree_create(adapt_txn *txn, const char *name, uint32_t mode, adapt_btree *tree)
{
    struct page_buffer root;
    struct named named;
    page_build(&root, 0, 0, NULL, 0);
    PASS(named_create(txn, &kind, name, mode, adapt_bytes_of(root.bytes, PAGE_BYTES), &named));
    *tree = (adapt_btree){named.snode, named.anchor, named.type};
    return 0;
}

int adapt_btree_drop(adapt_txn *txn, const char *name)
{
    return named_drop(txn, &kind, name);
}

int adapt_btree_get(adapt_txn *txn, const adapt_btree *tree, adapt_bytes key, void *value,
                    size_t capacity, size_t *size)
{
    const struct access access = {txn, tree};
    struct page_buffer spare;
    struct trail trail;
    struct page leaf;
    struct entry entry;
    struct large_value large;
    PASS(btree_key_check(key));
    PASS(btree_trail_find(&access, key, &spare, &trail, &leaf));
    int result = ADAPT_NOT_FOUND;
    if (trail.exact) {
        if (!page_entry(&leaf, trail.steps[0].index, &entry))
            return btree_damage(&access);
        /* Its size must not change between the comparison and the copy. */
        if (entry.is_large)
            entry.payload.data = memcpy(&large, entry.payload.data, sizeof(large));
        *size = value_size(&entry);
        result = *size > capacity ? ADAPT_RANGE : page_read_value(&access, &entry, value);
    }
    PASS(adapt_validate(txn));
    return result;
}

/* ---- Verifying ---- */

/* The keys that a page may hold: from `low`, and below `high` unless that is NULL. */
struct bounds {
    adapt_bytes low;
    const adapt_bytes *high;
};

static bool entry_is_sound(const struct page *page, size_t index, const struct entry *entry,
                           const struct bounds *bounds)
{
    struct page_slot slot;
    struct entry before;
    memcpy(&slot, page->bytes + slot_offset(index), sizeof(slot));
    if (!page_shares_prefix(page, entry->key) ||
        slot.hint != btree_key_hint(entry->key, page->head.prefix_size))
        return false;
    if (bounds->high && key_compare(entry->key, *bounds->high) >= 0)
        return false;
    if (index == 0)
        return key_compare(bounds->low, entry->key) <= 0;
    return page_entry(page, index - 1, &before) && key_compare(before.key, entry->key) < 0;
}

static int verify_large(const struct access *access, const struct entry *entry)
{
    struct large_value large = entry_large(entry);
    adapt_node_info info;
    int result = adapt_node_stat(access->txn, (adapt_node){large.id, 0}, &info);
    if (result == ADAPT_STALE ||
        (result == 0 && (info.tag != TAG_LARGE_VALUE || info.size != large.size)))
        return btree_damage(access);
    return result;
}

static int verify_entries(const struct access *access, const struct page *page,
                          const struct bounds *bounds, adapt_btree_info *info)
{
    size_t used = 0;
    for (size_t i = 0; i < page->head.count; i++) {
        struct entry entry;
        if (!page_entry(page, i, &entry) || !entry_is_sound(page, i, &entry, bounds))
            return btree_damage(access);
        used += entry_bytes(&entry);
        info->large_values += entry.is_large;
        if (entry.is_large)
            PASS(verify_large(access, &entry));
    }
    info->bytes_used += used;
    bool may_be_empty = page->id == access->tree->root.id && page->head.level == 0;
    return used == page->head.used && (used > 0 || may_be_empty) ? 0 : btree_damage(access);
}

/* The recursion ends because levels fall. */
// NOLINTNEXTLINE(misc-no-recursion)
static int verify_page(const struct access *access, uint64_t id, unsigned level,
                       const struct bounds *bounds, adapt_btree_info *info)
{
    struct page_buffer buffer;
    struct page page;
    PASS(page_borrow(access, id, level, &buffer, &page));
    page_keep(&page, &buffer);
    PASS(verify_entries(access, &page, bounds, info));
    if (level == ANY_LEVEL)
        info->height = page.head.level + 1U;
    if (page.head.level == 0) {
        info->leaves++;
        info->entries += page.head.count;
        return 0;
    }

    info->branches++;
    struct bounds inner = *bounds;
    for (size_t number = 0; number <= page.head.count; number++) {
        struct entry next = {0};
        uint64_t child;
        bool is_last = number == page.head.count;
        if (!page_child(&page, number, &child) || (!is_last && !page_entry(&page, number, &next)))
            return btree_damage(access);
        inner.high = is_last ? bounds->high : &next.key;
        PASS(verify_page(access, child, page.head.level - 1U, &inner, info));
        inner.low = next.key;
    }
    return 0;
}

int adapt_btree_stat(adapt_txn *txn, const adapt_btree *tree, adapt_btree_info *info)
{
    *info = (adapt_btree_info){0};
    PASS(verify_page(&(struct access){txn, tree}, tree->root.id, ANY_LEVEL, &(struct bounds){0},
                     info));
    return adapt_validate(txn);
}
