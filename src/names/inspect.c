/* Describing areas, and finding what a damaged pool still holds. */
#include <stdlib.h>

#include "names_tree.h"

int names_area_of(struct names *names, struct tx *tx, snode_id directory, area_id *out)
{
    struct spot home;
    TRY(home_open(names, tx, directory, 0, &home));
    *out = home.area.id;
    return 0;
}

static void tally_slots(struct names *names, const struct census *census, struct names_area *out)
{
    uint64_t now = monotonic_ms();
    out->slots = census->used;
    out->damaged_slots = census->damaged;
    rcu_enter();
    for (unsigned i = 0; i < census->end; i++) {
        const struct census_slot *slot = &census->slots[i];
        out->files += slot->kind == SLOT_LEAF;
        out->directories += slot->kind == SLOT_INNER || slot->kind == SLOT_BORDER;
        out->warm_slots += slot->state == HEAT_WARM;
        out->hot_slots += slot->state == HEAT_HOT;
        bool is_home = slot->kind == SLOT_INNER || slot->kind == SLOT_HEAD;
        struct directory_note *note = is_home ? index_find(names, slot->inode) : NULL;
        if (!note)
            continue;
        heat_decay(names, note, now);
        out->reads += PEEK(note->reads);
        out->writes += PEEK(note->writes);
    }
    rcu_leave();
}

static int describe_root(const struct area *area, slot_no slot, struct names_area *out)
{
    struct spot head;
    struct spot parent;
    struct spot entry;
    TRY(spot_load(area, slot, &head));
    out->shard_bits = head.record.shard_bits;
    out->shard = head.record.cookie / shard_span(head.record.shard_bits);
    int result = home_find_entry(area->names, area->tx, spot_inode(&head), &parent, &entry);
    if (result < 0)
        return result == -ENOENT ? 0 : result;
    out->parent = parent.area.id;
    return 0;
}

static int describe(const struct area *area, struct census *census, struct names_area *out)
{
    struct area_header header;
    TRY(area_header(area, &header));
    *out = (struct names_area){.id = area->id, .root = SNODE(header.root), .pages = 1};
    for (unsigned index = 0; index < AREA_PAGES; index++) {
        pool_off page;
        TRY(area_page(area, index, &page));
        out->pages += page.v != 0;
    }
    TRY(census_take(area, true, census));
    tally_slots(area->names, census, out);
    out->heat = MAX(census->slots[header.head].state, HEAT_COLD);
    int result = describe_root(area, header.head, out);
    return result == -EIO || result == -ESTALE ? 0 : result; /* the rest is still worth showing */
}

int names_area_at(struct names *names, struct tx *tx, uint32_t index, struct names_area *out)
{
    struct area area;
    TRY(table_open_area(names, tx, index, &area));
    struct census *census = malloc(sizeof(*census));
    int result = census ? describe(&area, census, out) : -ENOMEM;
    free(census);
    return result;
}

/* ---- Salvage ---- */

struct salvage {
    struct names *names;
    snode_id only;
    names_visit_fn *visit;
    void *context;
    struct vec areas;
    int skipped;
};

static int remember_area(struct salvage *salvage, area_id id)
{
    area_id *item = vec_append(&salvage->areas, sizeof(id), 1);
    if (!item)
        return -ENOMEM;
    *item = id;
    return 0;
}

static int list_areas_by_table(struct salvage *salvage)
{
    struct names *names = salvage->names;
    for (uint32_t index = 0;; index++) {
        struct area area;
        int result = TX_READ(names->store->journal, tx, table_open_area(names, tx, index, &area));
        if (result < 0)
            return result == -ENOENT ? 0 : result;
        TRY(remember_area(salvage, area.id));
    }
}

/* A seal covers its position and size, so only an area's first page starts with a sound header. */
static int list_areas_by_map(struct salvage *salvage)
{
    const struct pool *pool = salvage->names->store->pool;
    salvage->areas.count = 0;
    for (pool_off at = OFF(POOL_LANES_AT); at.v < pool_size(pool); at = off_add(at, POOL_PAGE)) {
        struct page_info info;
        struct area_header header;
        if (alloc_page_info(salvage->names->store->alloc, at, &info) < 0 || info.kind != SPACE_AREA)
            continue;
        memcpy(&header, pool->meta + at.v, sizeof(header));
        if (header.seal == unit_seal(pool->super.seed, at, &header, sizeof(header)))
            TRY(remember_area(salvage, (area_id){(uint32_t)(at.v / POOL_PAGE)}));
    }
    return 0;
}

static int read_states(struct names *names, struct tx *tx, area_id id, unsigned index,
                       uint64_t *states)
{
    struct area area;
    TRY(area_open(names, tx, id, &area));
    return area_state_word(&area, index, states);
}

/* Gives 1 if the slot is an entry. */
static int read_entry(struct names *names, struct tx *tx, area_id id, slot_no slot,
                      snode_id *directory, struct names_item *item)
{
    struct area area;
    struct slot record;
    struct slot parent;
    TRY(area_open(names, tx, id, &area));
    TRY(slot_load_any(&area, slot, &record));
    if (record.kind == SLOT_HEAD || record.kind == SLOT_EXTENSION)
        return 0;
    TRY(slot_load(&area, record.parent, &parent));
    if (!slot_has_brood(&parent))
        return area_damage(&area, "an entry's parent is no directory");
    *directory = SNODE(parent.inode);
    TRY(item_fill(&area, &record, item));
    return 1;
}

static int salvage_area(struct salvage *salvage, area_id id)
{
    struct names *names = salvage->names;
    struct journal *journal = names->store->journal;
    uint64_t states = 0;
    for (slot_no slot = 0; slot < NAMES_AREA_SLOTS; slot++) {
        if (slot % STATES_PER_WORD == 0 &&
            TX_READ(journal, tx, read_states(names, tx, id, slot / STATES_PER_WORD, &states)) < 0) {
            states = 0; /* a freed slot keeps its seal, so guessing would bring back old names */
            salvage->skipped++;
        }
        if (state_in_word(states, slot) == STATE_FREE)
            continue;
        snode_id directory = SNODE(0);
        struct names_item item;
        int result = TX_READ(journal, tx, read_entry(names, tx, id, slot, &directory, &item));
        salvage->skipped += result < 0;
        if (result > 0 && (salvage->only.v == 0 || salvage->only.v == directory.v))
            TRY(salvage->visit(salvage->context, directory, &item));
    }
    return 0;
}

int names_salvage(struct names *names, snode_id directory, names_visit_fn *visit, void *context)
{
    struct salvage salvage = {
        .names = names, .only = directory, .visit = visit, .context = context};
    int result = list_areas_by_table(&salvage);
    if (result == -EIO) {
        salvage.skipped++;
        result = list_areas_by_map(&salvage);
    }
    for (size_t i = 0; result >= 0 && i < salvage.areas.count; i++)
        result = salvage_area(&salvage, ((area_id *)salvage.areas.items)[i]);
    vec_free(&salvage.areas);
    return result < 0 ? result : salvage.skipped;
}
