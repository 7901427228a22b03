/* The moves of an area's borders. They decide nothing: room.c and the SANS policy do. */
#include <limits.h>

#include "names_tree.h"

/* Evaluates `call`, which uses `struct cargo *name`, and frees that cargo. */
#define WITH_CARGO(name, call)                                                                     \
    __extension__({                                                                                \
        struct cargo cargo_ = {0};                                                                 \
        struct cargo *const name = &cargo_;                                                        \
        int result_ = (call);                                                                      \
        cargo_free(name);                                                                          \
        result_;                                                                                   \
    })

static int lift(struct cargo *cargo, const struct spot *home, uint64_t from_cookie)
{
    TRY(cargo_gather(cargo, home, from_cookie, SLOT_NONE));
    return cargo_erase(cargo, home);
}

static int copy_heat(const struct spot *from, const struct spot *to)
{
    int state = area_state(&from->area, from->slot);
    TRY(state);
    return state == STATE_FREE ? area_damage(&from->area, "a slot in use is marked free")
                               : area_set_state(&to->area, to->slot, (enum names_heat)state);
}

/* Plants what was lifted from `old` under a new head. */
static int resettle(struct cargo *cargo, const struct spot *old, const struct area *area,
                    struct slot record, struct spot *head)
{
    TRY(head_create(old->area.names, old->area.tx, area, record, head));
    TRY(copy_heat(old, head));
    return cargo_plant(cargo, head);
}

static int split(struct cargo *cargo, const struct spot *inner, enum names_move move)
{
    const struct area *area = &inner->area;
    struct spot entry = *inner;
    struct spot parent;
    struct spot head;
    TRY(lift(cargo, inner, 0));
    TRY(resettle(cargo, inner, NULL, head_record(area->names, spot_inode(inner)), &head));
    TRY(spot_load(area, inner->record.parent, &parent));
    TRY(entry_restate(&parent, &entry, SLOT_BORDER));
    TRY(area_set_state(area, entry.slot, HEAT_COLD));
    TRY(history_add(area, &head.area, move, spot_inode(inner), cargo->items.count));
    return 1;
}

int move_split(const struct spot *inner, enum names_move move)
{
    return WITH_CARGO(cargo, split(cargo, inner, move));
}

static int spread(struct cargo *cargo, const struct spot *head)
{
    struct spot lower = *head;
    struct spot upper;
    TRY(home_lock_map(head));
    lower.record.shard_bits++;
    TRY(slot_store(&lower.area, lower.slot, &lower.record));
    TRY(home_publish(&lower));

    struct slot record = lower.record;
    record.cookie += shard_span(record.shard_bits);
    TRY(lift(cargo, &lower, record.cookie));
    TRY(resettle(cargo, &lower, NULL, record, &upper));
    TRY(history_add(&lower.area, &upper.area, MOVE_NEGATIVE_SPLIT, spot_inode(head),
                    cargo->items.count));
    return 1;
}

int move_spread(const struct spot *head)
{
    int count = order_count(&head->area, head->slot);
    TRY(count);
    /* Only a directory with entries is ever spread, which makes the test for emptiness cheap. */
    if (count == 0 || head->record.shard_bits == SHARD_BITS_MAX)
        return 0;
    return WITH_CARGO(cargo, spread(cargo, head));
}

static int evict(struct cargo *cargo, const struct spot *head, struct area *target)
{
    struct spot moved;
    TRY(lift(cargo, head, 0));
    TRY(resettle(cargo, head, target->id.v ? target : NULL, head->record, &moved));
    *target = moved.area;
    TRY(head_release(head));
    return (int)cargo->items.count;
}

int move_head(const struct spot *head, struct area *target)
{
    return WITH_CARGO(cargo, evict(cargo, head, target));
}

int shard_twin(const struct spot *head, struct spot *twin)
{
    uint64_t cookie = head->record.cookie ^ shard_span(head->record.shard_bits);
    TRY(home_open(head->area.names, head->area.tx, spot_inode(head), cookie, twin));
    return twin->record.shard_bits == head->record.shard_bits;
}

/* Whether the area can take `more` slots. */
static int has_room(const struct area *area, unsigned more, unsigned ceiling)
{
    int used = area_used(area);
    TRY(used);
    return more <= ceiling && (unsigned)used <= ceiling - more;
}

/* Gives a shard's cookies, and its entries if it has any, to its twin. */
static int join(struct cargo *cargo, const struct spot *gone, struct spot *kept)
{
    TRY(home_lock_map(gone));
    TRY(cargo_erase(cargo, gone));
    TRY(head_release(gone));
    kept->record.shard_bits--;
    kept->record.cookie = MIN(kept->record.cookie, gone->record.cookie);
    TRY(slot_store(&kept->area, kept->slot, &kept->record));
    TRY(home_publish(kept));
    TRY(cargo_plant(cargo, kept));
    return history_add(&gone->area, &kept->area, MOVE_MERGE, spot_inode(gone), cargo->items.count);
}

int move_tidy_shards(struct names *names, struct tx *tx, snode_id directory, uint64_t cookie)
{
    struct spot head;
    TRY(home_open(names, tx, directory, cookie, &head));
    while (head.record.shard_bits > 0) {
        struct spot twin;
        int paired = shard_twin(&head, &twin);
        if (paired <= 0)
            return paired;
        int own_count = order_count(&head.area, head.slot);
        TRY(own_count);
        int twin_count = order_count(&twin.area, twin.slot);
        TRY(twin_count);
        if (own_count > 0 && twin_count > 0)
            return 0;
        struct spot gone = own_count == 0 ? head : twin;
        if (own_count == 0)
            head = twin;
        TRY(join(&(struct cargo){0}, &gone, &head));
    }
    return 0;
}

static int merge_shard(struct cargo *cargo, const struct spot *head, unsigned ceiling)
{
    struct spot twin;
    int result = shard_twin(head, &twin);
    if (result <= 0)
        return result;
    TRY(cargo_gather(cargo, head, 0, SLOT_NONE));
    result = has_room(&twin.area, cargo_slots(cargo, head->area.names, 0), ceiling);
    if (result <= 0)
        return result;
    TRY(join(cargo, head, &twin));
    TRY(move_tidy_shards(head->area.names, head->area.tx, spot_inode(head), head->record.cookie));
    return 1;
}

/* The slots that a border and this cargo would add as an inner directory, or UINT_MAX. */
static unsigned slots_to_return(struct cargo *cargo, const struct spot *parent,
                                const struct spot *border)
{
    const struct names *names = parent->area.names;
    size_t above = slot_path_length(&parent->record);
    size_t name_length = border->record.name_length;
    if (!path_fits(names, above, name_length))
        return UINT_MAX;
    unsigned slots = cargo_slots(cargo, names, path_length_below(above, name_length));
    if (slots == UINT_MAX)
        return UINT_MAX;
    return slots + slots_for_text(above + name_length) - slots_for_text(name_length);
}

/* The heir keeps its slot and its key, so nothing below it is hashed again. */
static int crown(const struct spot *heir)
{
    const struct area *area = &heir->area;
    struct spot head = {*area, heir->slot, head_record(area->names, spot_inode(heir))};
    head.record.key = heir->record.key;
    head.record.next = heir->record.next;
    TRY(secret_vacate(area, head.slot));
    TRY(slot_store_text(area, head.slot, &head.record, "", 0));
    TRY(area_set_root(area, spot_inode(heir), head.slot));
    return subtree_refresh(&head, true);
}

/* Makes a root an inner directory of its parent's area. With an heir, that is an inherit. */
static int abdicate(struct cargo *cargo, const struct spot *head, const struct spot *heir,
                    unsigned ceiling)
{
    const struct area *area = &head->area;
    struct spot parent;
    struct spot entry;
    int result = home_find_entry(area->names, area->tx, spot_inode(head), &parent, &entry);
    if (result < 0)
        return result == -ENOENT ? 0 : result;
    if (entry.record.kind != SLOT_BORDER)
        return area_damage(&entry.area, "an area's root is an inner directory of another");
    TRY(cargo_gather(cargo, head, 0, heir ? heir->slot : SLOT_NONE));
    result = has_room(&parent.area, slots_to_return(cargo, &parent, &entry), ceiling);
    if (result <= 0)
        return result;

    TRY(cargo_erase(cargo, head));
    if (heir)
        TRY(crown(heir));
    TRY(head_release(head));
    TRY(entry_restate(&parent, &entry, SLOT_INNER));
    TRY(order_reset(&entry.area, entry.slot));
    TRY(home_publish(&entry));
    TRY(cargo_plant(cargo, &entry));
    TRY(history_add(area, &parent.area, heir ? MOVE_INHERIT : MOVE_MERGE,
                    spot_inode(heir ? heir : head), cargo->items.count));
    return 1;
}

int move_merge(const struct spot *head, unsigned ceiling)
{
    return WITH_CARGO(cargo, head->record.shard_bits ? merge_shard(cargo, head, ceiling)
                                                     : abdicate(cargo, head, NULL, ceiling));
}

int move_inherit(const struct spot *heir, unsigned ceiling)
{
    struct spot head = *heir;
    for (unsigned steps = 0; head.record.kind != SLOT_HEAD; steps++) {
        if (steps == RELATIVE_PATH_MAX)
            return area_damage(&heir->area, "its directories form a loop");
        TRY(spot_load(&heir->area, head.record.parent, &head));
    }
    if (head.record.shard_bits)
        return 0;
    return WITH_CARGO(cargo, abdicate(cargo, &head, heir, ceiling));
}
