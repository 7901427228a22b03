/*
 * Every move, and every rename of an inner directory, is the same three steps: gather a subtree
 * into DRAM, erase it from its area, and plant it under another home.
 */
#include <limits.h>

#include "graph.h"
#include "names_tree.h"

#define NO_ITEM UINT32_MAX

struct cargo_item {
    uint64_t key;
    uint64_t cookie;
    struct names_entry entry;
    uint32_t parent; /* an earlier item, or NO_ITEM for the directory's own entries */
    uint32_t name_at;
    uint8_t name_length;
    uint8_t kind;
    uint8_t state;
    bool is_heir;
    slot_no slot; /* where it was gathered, and later where it was planted */
    slot_no extension;
    uint16_t path_length;
};

static struct cargo_item *item_at(const struct cargo *cargo, size_t index)
{
    return (struct cargo_item *)cargo->items.items + index;
}

static int add_item(struct cargo *cargo, const struct spot *spot, uint32_t parent, bool is_heir)
{
    const struct slot *record = &spot->record;
    int state =
        record->kind == SLOT_INNER && !is_heir ? area_state(&spot->area, spot->slot) : HEAT_COLD;
    TRY(state);
    if (cargo->items.count == NAMES_AREA_SLOTS || state == STATE_FREE)
        return area_damage(&spot->area, "a listing holds a slot that it cannot hold");
    uint32_t name_at = (uint32_t)cargo->text.count;
    char *name = vec_append(&cargo->text, 1, record->name_length);
    struct cargo_item *item = name ? vec_append(&cargo->items, sizeof(*item), 1) : NULL;
    if (!item)
        return -ENOMEM;
    *item = (struct cargo_item){
        .key = record->key,
        .cookie = record->cookie,
        .entry = slot_entry(record),
        .parent = parent,
        .name_at = name_at,
        .name_length = record->name_length,
        .kind = is_heir ? SLOT_BORDER : record->kind,
        .state = (uint8_t)state,
        .is_heir = is_heir,
        .slot = spot->slot,
        .extension = record->next,
    };
    return slot_text(&spot->area, record, name, record->name_length);
}

static int gather_brood(struct cargo *cargo, const struct area *area, slot_no owner,
                        uint32_t parent, uint64_t from_cookie, slot_no heir)
{
    struct order_walk walk;
    slot_no slot;
    int more;
    TRY(order_begin(area, owner, from_cookie, &walk));
    while ((more = order_next(&walk, &slot)) > 0) {
        struct spot spot;
        TRY(spot_load(area, slot, &spot));
        if (spot.record.parent != owner)
            return area_damage(area, "a listing holds another directory's entry");
        TRY(add_item(cargo, &spot, parent, slot == heir));
    }
    return more;
}

/* A copy of a marked file's name must not stay behind, in the old slot or in the journal. */
static int heed_secrets(const struct cargo *cargo, const struct spot *home)
{
    struct tx *tx = home->area.tx;
    TRY(secret_heed_path(home));
    int wary = cargo->items.count > 0 ? graph_may_meet_secrets(tx) : 0;
    TRY(wary);
    for (size_t i = 0; wary && i < cargo->items.count; i++)
        TRY(snode_heed(home->area.names->graph, tx, item_at(cargo, i)->entry.inode));
    return 0;
}

int cargo_gather(struct cargo *cargo, const struct spot *home, uint64_t from_cookie, slot_no heir)
{
    cargo->partial = from_cookie > 0;
    TRY(gather_brood(cargo, &home->area, home->slot, NO_ITEM, from_cookie, heir));
    for (uint32_t i = 0; i < cargo->items.count; i++)
        if (item_at(cargo, i)->kind == SLOT_INNER)
            TRY(gather_brood(cargo, &home->area, item_at(cargo, i)->slot, i, 0, heir));
    return heed_secrets(cargo, home);
}

int cargo_erase(const struct cargo *cargo, const struct spot *home)
{
    const struct area *area = &home->area;
    for (size_t i = 0; i < cargo->items.count; i++) {
        const struct cargo_item *item = item_at(cargo, i);
        if (cargo->partial && item->parent == NO_ITEM)
            TRY(order_remove(area, home->slot, item->slot, item->cookie));
        TRY(hash_remove(area, item->key, item->slot));
        if (!item->is_heir)
            TRY(slot_release(area, item->slot, &(struct slot){.next = item->extension}));
    }
    return cargo->partial || cargo->items.count == 0 ? 0 : order_reset(area, home->slot);
}

unsigned cargo_slots(struct cargo *cargo, const struct names *names, size_t path_length)
{
    unsigned slots = 0;
    for (size_t i = 0; i < cargo->items.count; i++) {
        struct cargo_item *item = item_at(cargo, i);
        size_t above = 0;
        if (item->kind == SLOT_INNER) {
            above =
                item->parent == NO_ITEM ? path_length : item_at(cargo, item->parent)->path_length;
            if (!path_fits(names, above, item->name_length))
                return UINT_MAX;
            item->path_length = (uint16_t)path_length_below(above, item->name_length);
        }
        slots += slots_for_text(above + item->name_length);
    }
    return slots;
}

static int plant_item(const struct cargo *cargo, struct cargo_item *item, const struct spot *home)
{
    struct name name = {(const char *)cargo->text.items + item->name_at, item->name_length};
    const struct loose_entry loose = {
        .name = name,
        .name_hash = name_hash(home->area.names, name),
        .cookie = item->cookie,
        .entry = item->entry,
        .kind = item->kind,
    };
    struct spot planted;
    TRY(entry_add(home, &loose, &planted));
    item->slot = planted.slot;
    return item->state == HEAT_COLD ? 0 : area_set_state(&home->area, planted.slot, item->state);
}

int cargo_plant(struct cargo *cargo, const struct spot *home)
{
    struct spot parent = *home;
    uint32_t loaded = NO_ITEM;
    for (size_t i = 0; i < cargo->items.count; i++) {
        struct cargo_item *item = item_at(cargo, i);
        if (item->parent != loaded) { /* siblings are adjacent, and the home's own come first */
            loaded = item->parent;
            TRY(spot_load(&home->area, item_at(cargo, loaded)->slot, &parent));
        }
        TRY(plant_item(cargo, item, &parent));
    }
    return 0;
}

void cargo_free(struct cargo *cargo)
{
    vec_free(&cargo->items);
    vec_free(&cargo->text);
}

static int refresh_one(const struct area *area, slot_no slot, bool paths_too)
{
    struct spot inner;
    struct spot parent;
    names_gate own;
    TRY(spot_load(area, slot, &inner));
    TRY(spot_load(area, inner.record.parent, &parent));
    if (paths_too)
        return entry_restate(&parent, &inner, SLOT_INNER);
    TRY(directory_gate(area, spot_inode(&inner), &own));
    names_gate gate = gate_combine((names_gate){parent.record.gate}, own);
    if (gate.v == inner.record.gate)
        return 0;
    inner.record.gate = gate.v;
    return slot_store(area, slot, &inner.record);
}

int subtree_refresh(const struct spot *home, bool paths_too)
{
    struct cargo cargo = {0};
    int result = home->record.kind == SLOT_INNER ? refresh_one(&home->area, home->slot, false) : 0;
    if (result >= 0)
        result = cargo_gather(&cargo, home, 0, SLOT_NONE);
    for (size_t i = 0; result >= 0 && i < cargo.items.count; i++)
        if (item_at(&cargo, i)->kind == SLOT_INNER)
            result = refresh_one(&home->area, item_at(&cargo, i)->slot, paths_too);
    cargo_free(&cargo);
    return result;
}
