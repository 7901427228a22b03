/* Putting and deleting: small edits in place, and splits, merges and borrowing by rebuilding pages.
 */
#include <stdlib.h>

#include "btree_page.h"

static adapt_node page_node(uint64_t id)
{
    return (adapt_node){id, 0};
}

static int page_write(const struct access *access, uint64_t id, size_t offset, const void *bytes,
                      size_t size)
{
    return adapt_node_write(access->txn, page_node(id), TAG_PAGE, offset, bytes, size);
}

/* Upholds B1. */
static int hang_new(const struct access *access, uint32_t tag, adapt_bytes bytes, uint64_t *id)
{
    const adapt_btree *tree = access->tree;
    adapt_node node;
    PASS(adapt_node_create(access->txn, tree->snode, tag, bytes.data, bytes.size, &node));
    *id = node.id;
    return adapt_edge_create(access->txn, tree->snode, adapt_numbered(tree->type, node.id), node);
}

/* The commit collects it. */
static int let_go(const struct access *access, uint64_t id)
{
    const adapt_btree *tree = access->tree;
    int result = adapt_edge_delete(access->txn, tree->snode, adapt_numbered(tree->type, id));
    return result == ADAPT_NOT_FOUND ? btree_damage(access) : result;
}

/* ---- Edits in place ---- */

static bool has_gap_for(const struct page *page, const struct entry *entry)
{
    return slot_offset(page->head.count) + entry_bytes(entry) <= page->head.cells_at &&
           page_shares_prefix(page, entry->key);
}

static int insert_in_gap(const struct access *access, const struct page *page, size_t index,
                         const struct entry *entry)
{
    uint8_t cell[ENTRY_BYTES_MAX];
    struct page_slot slots[PAGE_ENTRIES_MAX + 1];
    struct page_head head = page->head;
    size_t cell_size = btree_cell_encode(cell, entry);
    size_t after = head.count - index;
    head.count++;
    head.cells_at = (uint16_t)(head.cells_at - cell_size);
    head.used = (uint16_t)(head.used + entry_bytes(entry));
    slots[0] = (struct page_slot){btree_key_hint(entry->key, head.prefix_size), head.cells_at,
                                  (uint16_t)entry->key.size};
    memcpy(slots + 1, page->bytes + slot_offset(index), after * sizeof(*slots));
    PASS(page_write(access, page->id, head.cells_at, cell, cell_size));
    PASS(page_write(access, page->id, slot_offset(index), slots, (after + 1) * sizeof(*slots)));
    return page_write(access, page->id, 0, &head, offsetof(struct page_head, first_child));
}

/* Leaves the cell as a hole, until the page is rebuilt. Only the page's head is valid afterwards.
 */
static int remove_slot(const struct access *access, struct page *page, size_t index)
{
    struct entry entry;
    if (index >= page->head.count || !page_entry(page, index, &entry) ||
        entry_bytes(&entry) > page->head.used)
        return btree_damage(access);
    page->head.count--;
    page->head.used = (uint16_t)(page->head.used - entry_bytes(&entry));
    PASS(page_write(access, page->id, slot_offset(index), page->bytes + slot_offset(index + 1),
                    (page->head.count - index) * sizeof(struct page_slot)));
    return page_write(access, page->id, 0, &page->head, offsetof(struct page_head, first_child));
}

/* ---- Rebuilding ---- */

/* An entry for a branch, with storage of its own. */
struct separator {
    struct entry entry;
    uint64_t child;
    uint8_t key[ADAPT_BTREE_KEY_MAX];
};

static void separator_set(struct separator *separator, adapt_bytes key, uint64_t child)
{
    memmove(separator->key, key.data, key.size);
    separator->child = child;
    separator->entry = (struct entry){
        {separator->key, key.size}, {&separator->child, sizeof(separator->child)}, false};
}

/* The entries of one or two pages, on their way into one or two. Too large for a thread's stack. */
struct workbench {
    unsigned level;
    uint64_t first_child;
    size_t count, bytes;
    struct entry entries[2 * PAGE_ENTRIES_MAX + 1];
    struct page_buffer sources[2], built[2];
    struct separator between;
};

static void bench_add(struct workbench *bench, const struct entry *entry)
{
    bench->entries[bench->count++] = *entry;
    bench->bytes += entry_bytes(entry);
}

/* Adds a page's entries, with `extra` before the one at `index` unless it is NULL. */
static int bench_add_page(const struct access *access, struct workbench *bench,
                          const struct page *page, size_t index, const struct entry *extra)
{
    size_t used = 0;
    for (size_t i = 0; i <= page->head.count; i++) {
        struct entry entry;
        if (extra && i == index)
            bench_add(bench, extra);
        if (i == page->head.count)
            break;
        if (!page_entry(page, i, &entry))
            return btree_damage(access);
        bench_add(bench, &entry);
        used += entry_bytes(&entry);
    }
    return used == page->head.used ? 0 : btree_damage(access);
}

static int bench_begin(const struct access *access, struct workbench *bench, struct page *page,
                       size_t index, const struct entry *extra)
{
    page_keep(page, &bench->sources[0]);
    bench->level = page->head.level;
    bench->first_child = page->head.first_child;
    bench->count = bench->bytes = 0;
    return bench_add_page(access, bench, page, index, extra);
}

static int bench_store_whole(const struct access *access, struct workbench *bench, uint64_t id)
{
    page_build(&bench->built[0], bench->level, bench->first_child, bench->entries, bench->count);
    return page_write(access, id, 0, bench->built[0].bytes, PAGE_BYTES);
}

/* The first entry that the left page does not get. Keys that come in order leave it full. */
static size_t bench_cut(const struct workbench *bench, bool appending)
{
    size_t last = bench->count - (bench->level > 0 ? 2 : 1);
    size_t cut = 0;
    for (size_t bytes = 0; cut < last && (appending || 2 * bytes < bench->bytes); cut++)
        bytes += entry_bytes(&bench->entries[cut]);
    return cut;
}

/* Builds two pages of entries that do not fit in one. The caller gives `between` its child. */
static void bench_build_pair(struct workbench *bench, bool appending)
{
    size_t cut = bench_cut(bench, appending);
    const struct entry *rest = &bench->entries[cut];
    adapt_bytes key = rest->key;
    uint64_t first_child = 0;
    if (bench->level > 0) {
        memcpy(&first_child, rest++->payload.data, sizeof(first_child));
    } else {
        /* The shortest key that parts the two keeps branches wide. */
        size_t needed = btree_key_common(rest[-1].key, key) + 1;
        key.size = needed < key.size ? needed : key.size;
    }
    page_build(&bench->built[0], bench->level, bench->first_child, bench->entries, cut);
    page_build(&bench->built[1], bench->level, first_child, rest,
               (size_t)(bench->entries + bench->count - rest));
    separator_set(&bench->between, key, 0);
}

static int hang_page(const struct access *access, const struct page_buffer *page, uint64_t *id)
{
    return hang_new(access, TAG_PAGE, adapt_bytes_of(page->bytes, PAGE_BYTES), id);
}

static int split_root(const struct access *access, struct workbench *bench)
{
    uint64_t left;
    if (bench->level == PAGE_LEVEL_MAX)
        return btree_damage(access);
    PASS(hang_page(access, &bench->built[0], &left));
    page_build(&bench->built[0], bench->level + 1, left, &bench->between.entry, 1);
    return page_write(access, access->tree->root.id, 0, bench->built[0].bytes, PAGE_BYTES);
}

/* Inserts at the trail's place in a page of `level`, and splits as far up as it must. */
static int insert_rebuilding(const struct access *access, struct workbench *bench,
                             const struct trail *trail, unsigned level, const struct entry *entry)
{
    for (;; level++) {
        struct page page;
        size_t index = trail->steps[level].index;
        PASS(page_borrow(access, trail->steps[level].id, level, &bench->sources[0], &page));
        if (index > page.head.count)
            return btree_damage(access);
        if (has_gap_for(&page, entry))
            return insert_in_gap(access, &page, index, entry);
        PASS(bench_begin(access, bench, &page, index, entry));
        if (bench->bytes <= PAGE_ROOM)
            return bench_store_whole(access, bench, page.id);

        bench_build_pair(bench, trail->at_right_edge);
        PASS(hang_page(access, &bench->built[1], &bench->between.child));
        if (level == trail->root_level)
            return split_root(access, bench);
        PASS(page_write(access, page.id, 0, bench->built[0].bytes, PAGE_BYTES));
        entry = &bench->between.entry;
    }
}

/* Once a change has begun, any error leaves the tree half changed, and so fails the transaction. */
static int settle(const struct access *access, int result)
{
    return result < 0 ? adapt_fail(access->txn, result) : 0;
}

/* ---- Putting ---- */

static int insert(const struct access *access, const struct trail *trail, const struct entry *entry)
{
    struct workbench *bench = malloc(sizeof(*bench));
    int result = bench ? insert_rebuilding(access, bench, trail, 0, entry) : ADAPT_NO_MEMORY;
    free(bench);
    return result;
}

static int take_out(const struct access *access, struct page *leaf, size_t index)
{
    struct entry old;
    if (!page_entry(leaf, index, &old))
        return btree_damage(access);
    uint64_t large = old.is_large ? entry_large(&old).id : 0;
    PASS(remove_slot(access, leaf, index));
    return large ? let_go(access, large) : 0;
}

static int put_entry(const struct access *access, const struct trail *trail, struct page *leaf,
                     const struct entry *entry)
{
    size_t index = trail->steps[0].index;
    struct entry old;
    if (!trail->exact && has_gap_for(leaf, entry))
        return insert_in_gap(access, leaf, index, entry);
    if (trail->exact && page_entry(leaf, index, &old) && !old.is_large && !entry->is_large &&
        old.payload.size == entry->payload.size)
        return page_write(access, leaf->id,
                          (size_t)((const uint8_t *)old.payload.data - leaf->bytes),
                          entry->payload.data, entry->payload.size);
    if (trail->exact)
        PASS(take_out(access, leaf, index));
    return insert(access, trail, entry);
}

/* Asks for the right to write, with a write of nothing, before there is anything to undo. */
static int may_change(const struct access *access)
{
    return adapt_node_write(access->txn, access->tree->root, TAG_PAGE, 0, NULL, 0);
}

int adapt_btree_put(adapt_txn *txn, const adapt_btree *tree, adapt_bytes key, adapt_bytes value)
{
    const struct access access = {txn, tree};
    PASS(btree_key_check(key));
    if (value.size > ADAPT_BTREE_VALUE_MAX || (!value.data && value.size > 0))
        return value.data ? ADAPT_TOO_BIG : ADAPT_INVALID;

    /* The key and the value may be views, which the first change ends. */
    uint8_t cell[ENTRY_BYTES_MAX];
    struct entry entry = {key, value, false};
    struct large_value large = {0, value.size};
    if (entry_bytes(&entry) > ENTRY_BYTES_MAX)
        entry = (struct entry){key, {&large, sizeof(large)}, true};
    btree_cell_encode(cell, &entry);
    entry.key.data = cell + CELL_HEAD;
    if (entry.is_large) {
        PASS(hang_new(&access, TAG_LARGE_VALUE, value, &large.id));
    } else {
        entry.payload.data = cell + CELL_HEAD + key.size;
        PASS(may_change(&access));
    }

    struct page_buffer spare;
    struct trail trail;
    struct page leaf;
    int result = btree_trail_find(&access, entry.key, &spare, &trail, &leaf);
    return settle(&access, result < 0 ? result : put_entry(&access, &trail, &leaf, &entry));
}

/* ---- Deleting ---- */

static bool is_underfull(const struct page *page)
{
    return page->head.used < PAGE_ROOM / 4;
}

/* Puts the two children on either side of the parent's entry `index` on the bench. */
static int bench_add_pair(const struct access *access, struct workbench *bench,
                          const struct page *parent, size_t index, struct page pair[static 2])
{
    struct entry parting;
    unsigned level = parent->head.level - 1U;
    for (size_t side = 0; side < 2; side++) {
        uint64_t id;
        if (index >= parent->head.count || !page_child(parent, index + side, &id))
            return btree_damage(access);
        PASS(page_borrow(access, id, level, &bench->sources[side], &pair[side]));
        page_keep(&pair[side], &bench->sources[side]);
    }
    if (!page_entry(parent, index, &parting) ||
        (!is_underfull(&pair[0]) && !is_underfull(&pair[1])))
        return btree_damage(access);
    separator_set(&bench->between, parting.key, pair[1].head.first_child);
    PASS(bench_begin(access, bench, &pair[0], 0, NULL));
    return bench_add_page(access, bench, &pair[1], 0, level > 0 ? &bench->between.entry : NULL);
}

static int even_out(const struct access *access, struct workbench *bench, struct trail *trail,
                    struct page *parent, const struct page pair[static 2])
{
    unsigned level = parent->head.level;
    bench_build_pair(bench, false);
    bench->between.child = pair[1].id;
    /* A longer separator could split the parent, and deleting must work in a full pool. */
    if (parent->head.used + entry_bytes(&bench->between.entry) > PAGE_ROOM &&
        pair[0].head.count > 0 && pair[1].head.count > 0)
        return 0;
    PASS(remove_slot(access, parent, trail->steps[level].index));
    PASS(page_write(access, pair[0].id, 0, bench->built[0].bytes, PAGE_BYTES));
    PASS(page_write(access, pair[1].id, 0, bench->built[1].bytes, PAGE_BYTES));
    trail->at_right_edge = false;
    return insert_rebuilding(access, bench, trail, level, &bench->between.entry);
}

/* The trail's leaf is underfull. */
static int rebalance(const struct access *access, struct workbench *bench, struct trail *trail)
{
    for (unsigned level = 1; level <= trail->root_level; level++) {
        struct page_buffer spare;
        struct page parent;
        struct page pair[2];
        size_t *index = &trail->steps[level].index;
        PASS(page_borrow(access, trail->steps[level].id, level, &spare, &parent));
        *index -= *index > 0;
        PASS(bench_add_pair(access, bench, &parent, *index, pair));
        if (bench->bytes > PAGE_ROOM)
            return even_out(access, bench, trail, &parent, pair);

        PASS(remove_slot(access, &parent, *index));
        PASS(let_go(access, pair[1].id));
        if (level == trail->root_level && parent.head.count == 0) {
            PASS(let_go(access, pair[0].id));
            return bench_store_whole(access, bench, parent.id);
        }
        PASS(bench_store_whole(access, bench, pair[0].id));
        if (!is_underfull(&parent))
            break;
    }
    return 0;
}

static int delete_entry(const struct access *access, struct trail *trail, struct page *leaf)
{
    PASS(take_out(access, leaf, trail->steps[0].index));
    if (trail->root_level == 0 || !is_underfull(leaf))
        return 0;
    struct workbench *bench = malloc(sizeof(*bench));
    int result = bench ? rebalance(access, bench, trail) : ADAPT_NO_MEMORY;
    free(bench);
    return result;
}

int adapt_btree_delete(adapt_txn *txn, const adapt_btree *tree, adapt_bytes key)
{
    const struct access access = {txn, tree};
    struct page_buffer spare;
    struct trail trail;
    struct page leaf;
    PASS(btree_key_check(key));
    PASS(btree_trail_find(&access, key, &spare, &trail, &leaf));
    if (!trail.exact) {
        PASS(adapt_validate(txn));
        return ADAPT_NOT_FOUND;
    }
    page_keep(&leaf, &spare);
    PASS(may_change(&access));
    return settle(&access, delete_entry(&access, &trail, &leaf));
}
