/*
 * The file page table: a radix tree of 64-way tables whose entries cover whole runs of pages.
 *
 * The tree is kept minimal. A table is made only where one entry cannot describe its span, and goes
 * as soon as one can again.
 */
#include <string.h>

#include "data_private.h"

#define WHAT "file page table"

static pool_off slot_at(const struct table *table, unsigned slot)
{
    return off_add(table->at, sizeof(struct table_head) + slot * sizeof(uint64_t));
}

static uint64_t slot_first_page(const struct table *table, unsigned slot)
{
    return table->first_page + slot * level_span(table->level);
}

static unsigned slot_of(const struct table *table, uint64_t page)
{
    return (unsigned)((page - table->first_page) >> (TABLE_BITS * table->level));
}

static uint64_t encode_run(const struct data_run *run)
{
    if (run->state == DATA_HOLE)
        return ENTRY_HOLE;
    uint64_t payload = (run->at.v / POOL_PAGE) << ENTRY_LENGTH_BITS | (run->pages - 1);
    return payload << ENTRY_KIND_BITS |
           (run->state == DATA_WRITTEN ? ENTRY_WRITTEN : ENTRY_UNWRITTEN);
}

static uint64_t encode_child(const struct table *child)
{
    return (child->at.v / POOL_LINE) << ENTRY_KIND_BITS | ENTRY_TABLE;
}

/* Returns what is wrong with the entry, or NULL. */
static const char *decode_entry(const struct pool *pool, const struct table *table, unsigned slot,
                                uint64_t value, struct entry *entry)
{
    uint64_t first = slot_first_page(table, slot), span = level_span(table->level);
    uint64_t kind = value & ((1U << ENTRY_KIND_BITS) - 1), payload = value >> ENTRY_KIND_BITS;
    *entry = (struct entry){.run = hole_run(first, first + span)};
    if (kind == ENTRY_HOLE)
        return payload ? "a hole has a place" : NULL;
    if (first >= DATA_PAGES_MAX)
        return "an entry lies past the largest file";

    if (kind == ENTRY_TABLE) {
        if (table->level == 0)
            return "a table hangs below the last level";
        entry->child = (struct table){OFF(payload * POOL_LINE), table->level - 1, first};
        bool placed =
            entry->child.at.v >= POOL_LANES_AT && pool_holds(pool, entry->child.at, TABLE_SIZE);
        return placed ? NULL : "a table lies outside the pool's space";
    }
    entry->run.pages = (payload & ((1U << ENTRY_LENGTH_BITS) - 1)) + 1;
    entry->run.at = OFF((payload >> ENTRY_LENGTH_BITS) * POOL_PAGE);
    entry->run.state = kind == ENTRY_WRITTEN ? DATA_WRITTEN : DATA_UNWRITTEN;
    if (table->level > ENTRY_RUN_LEVEL_MAX || entry->run.pages > span)
        return "a run does not fit its level";
    return run_is_placed(pool, &entry->run) ? NULL : "a run lies outside the pool's space";
}

int table_load_entry(struct tx *tx, const struct table *table, unsigned slot, struct entry *entry)
{
    uint64_t value;
    TRY(tx_load_word(tx, slot_at(table, slot), &value, WHAT));
    const char *fault = decode_entry(tx->pool, table, slot, value, entry);
    return fault ? tx_damage(tx, slot_at(table, slot), WHAT, fault) : 0;
}

/* ---- Finding ---- */

/* Lengthens a run that ends with the span of `slot` by the entries that continue it. */
static int take_in_neighbours(struct tx *tx, const struct table *table, unsigned slot, uint64_t end,
                              struct data_run *run)
{
    while (++slot < TABLE_SLOTS && run_end(run) < end &&
           run_end(run) == slot_first_page(table, slot)) {
        struct entry next;
        TRY(table_load_entry(tx, table, slot, &next));
        if (next.child.at.v || !run_continues(run, &next.run))
            break;
        run->pages = MIN(run_end(&next.run), end) - run->page;
    }
    return 0;
}

int table_find(struct file *file, uint64_t page, uint64_t end, struct data_run *run)
{
    if (page >= level_span(file->map.levels)) {
        *run = hole_run(page, end);
        return 0;
    }
    struct table table = table_root(&file->map);
    struct entry entry;
    for (;;) {
        TRY(table_load_entry(file->tx, &table, slot_of(&table, page), &entry));
        if (!entry.child.at.v)
            break;
        table = entry.child;
    }
    if (page < run_end(&entry.run))
        *run = run_clip(&entry.run, page, end);
    else
        *run = hole_run(page, MIN(end, entry.run.page + level_span(table.level)));
    return take_in_neighbours(file->tx, &table, slot_of(&table, page), end, run);
}

/* ---- Making and freeing tables ---- */

static int store_values(struct tx *tx, const struct table *table,
                        const uint64_t values[static TABLE_SLOTS])
{
    uint64_t words[TABLE_SLOTS];
    for (unsigned slot = 0; slot < TABLE_SLOTS; slot++)
        words[slot] = word_encode(slot_at(table, slot), values[slot]);
    return tx_store_bytes(tx, slot_at(table, 0), words, sizeof(words));
}

/* Gives a place to a table whose level and first page are set. */
static int create_table(struct file *file, struct table *table,
                        const uint64_t values[static TABLE_SLOTS])
{
    TRY(alloc_object(file->data->store->alloc, file->tx, TABLE_SIZE, SPACE_PAGE_TABLE, file->id,
                     &table->at));
    struct table_head head = {
        .owner = file->id.v,
        .first_page = (uint32_t)table->first_page,
        .level = (uint8_t)table->level,
    };
    TRY(tx_store(file->tx, table->at, &head, sizeof(head)));
    return store_values(file->tx, table, values);
}

static int free_table(struct file *file, const struct table *table)
{
    return alloc_free_object(file->data->store->alloc, file->tx, table->at, TABLE_SIZE);
}

static int free_tree(struct file *file, const struct table *table)
{
    for (unsigned slot = 0; table->level && slot < TABLE_SLOTS; slot++) {
        struct entry entry;
        TRY(table_load_entry(file->tx, table, slot, &entry));
        if (entry.child.at.v)
            TRY(free_tree(file, &entry.child));
    }
    return free_table(file, table);
}

/* Gives the entry a child that says what the entry said. */
static int expand_entry(struct file *file, const struct table *table, unsigned slot,
                        struct entry *entry)
{
    struct table *child = &entry->child;
    *child = (struct table){.level = table->level - 1, .first_page = entry->run.page};
    uint64_t values[TABLE_SLOTS] = {0};
    for (unsigned i = 0; i < TABLE_SLOTS && slot_first_page(child, i) < run_end(&entry->run); i++) {
        struct data_run part =
            run_clip(&entry->run, slot_first_page(child, i), slot_first_page(child, i + 1));
        values[i] = encode_run(&part);
    }
    TRY(create_table(file, child, values));
    return tx_store_word(file->tx, slot_at(table, slot), encode_child(child));
}

/* Returns 1 if one entry can say what the whole table says, and gives that entry's run. */
static int summarise(struct tx *tx, const struct table *table, struct data_run *run)
{
    for (unsigned slot = 0; slot < TABLE_SLOTS; slot++) {
        struct entry entry;
        TRY(table_load_entry(tx, table, slot, &entry));
        if (entry.child.at.v)
            return 0;
        if (slot == 0)
            *run = entry.run;
        else if (run_continues(run, &entry.run))
            run->pages += entry.run.pages;
        else if (entry.run.state != DATA_HOLE)
            return 0;
    }
    return run->state == DATA_HOLE || table->level < ENTRY_RUN_LEVEL_MAX;
}

int table_create_root(struct file *file)
{
    struct graph *graph = file->data->graph;
    struct node node;
    struct node_spec spec = {.owner = file->id, .size = TABLE_WORDS_SIZE};
    TRY(node_create(graph, file->tx, &spec, &node));
    assert(node.bytes_at.v == node_offset(node.id).v + sizeof(struct table_head));
    file->map.root = node_offset(node.id).v;
    file->map.levels = 1;
    return edge_create(graph, file->tx, PLAIN_EDGE(snode_node(file->id), EDGE_PAGE_TABLE), node.id);
}

int table_delete_root(struct file *file)
{
    struct graph *graph = file->data->graph;
    node_id root;
    int result =
        edge_delete(graph, file->tx, PLAIN_EDGE(snode_node(file->id), EDGE_PAGE_TABLE), &root);
    if (result == -ENOENT || (result == 0 && node_offset(root).v != file->map.root))
        return tx_damage(file->tx, file->map_at, "file map", "no edge leads to its table");
    TRY(result);
    file->map.root = 0;
    file->map.levels = 0;
    return node_delete(graph, file->tx, root);
}

/* Adds a level. The root stays where it is, as an edge leads to it, and its entries move down. */
static int deepen(struct file *file)
{
    struct table root = table_root(&file->map);
    uint64_t values[TABLE_SLOTS] = {0};
    struct data_run summary;
    int simple = summarise(file->tx, &root, &summary);
    TRY(simple);
    if (simple) {
        values[0] = encode_run(&summary);
    } else {
        uint64_t moved[TABLE_SLOTS];
        for (unsigned slot = 0; slot < TABLE_SLOTS; slot++)
            TRY(tx_load_word(file->tx, slot_at(&root, slot), &moved[slot], WHAT));
        struct table child = {.level = root.level};
        TRY(create_table(file, &child, moved));
        values[0] = encode_child(&child);
    }
    file->map.levels++;
    return store_values(file->tx, &root, values);
}

/* ---- Setting ---- */

/* Lays `part` over what an entry of this level says, if one entry can say the result too. */
static bool merge_into(struct data_run *run, const struct data_run *part, unsigned level)
{
    if (part->state != DATA_HOLE && level > ENTRY_RUN_LEVEL_MAX)
        return false;
    uint64_t mapped_end = run->state == DATA_HOLE ? run->page : run_end(run);
    if (run_end(part) < mapped_end)
        return false;
    if (part->page == run->page) {
        *run = *part;
        return true;
    }
    if (part->state == DATA_HOLE) {
        run->pages = MIN(run->pages, part->page - run->page);
        return true;
    }
    struct data_run kept = run_clip(run, run->page, part->page);
    if (!run_continues(&kept, part))
        return false;
    run->pages = kept.pages + part->pages;
    return true;
}

static int set_in(struct file *file, const struct table *table, const struct data_run *run);

static int set_in_child(struct file *file, pool_off word_at, const struct table *child,
                        const struct data_run *part)
{
    TRY(set_in(file, child, part));
    struct data_run summary;
    int simple = summarise(file->tx, child, &summary);
    if (simple <= 0)
        return simple;
    TRY(free_table(file, child));
    return tx_store_word(file->tx, word_at, encode_run(&summary));
}

static int set_slot(struct file *file, const struct table *table, unsigned slot,
                    const struct data_run *part)
{
    pool_off word_at = slot_at(table, slot);
    struct entry entry;
    TRY(table_load_entry(file->tx, table, slot, &entry));

    bool whole = part->pages == level_span(table->level);
    if ((!entry.child.at.v || whole) && merge_into(&entry.run, part, table->level)) {
        if (entry.child.at.v)
            TRY(free_tree(file, &entry.child));
        return tx_store_word(file->tx, word_at, encode_run(&entry.run));
    }
    if (!entry.child.at.v)
        TRY(expand_entry(file, table, slot, &entry));
    return set_in_child(file, word_at, &entry.child, part);
}

static int set_in(struct file *file, const struct table *table, const struct data_run *run)
{
    unsigned last = slot_of(table, run_end(run) - 1);
    for (unsigned slot = slot_of(table, run->page); slot <= last; slot++) {
        struct data_run part =
            run_clip(run, slot_first_page(table, slot), slot_first_page(table, slot + 1));
        TRY(set_slot(file, table, slot, &part));
    }
    return 0;
}

int table_set(struct file *file, const struct data_run *run)
{
    while (run_end(run) > level_span(file->map.levels))
        TRY(deepen(file));
    struct table root = table_root(&file->map);
    return set_in(file, &root, run);
}
