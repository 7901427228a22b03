/* What can be asked of a directory as a whole: its parent, name, gate and listing. */
#include "names_tree.h"

int names_make_root(struct names *names, struct tx *tx, snode_id root, names_gate gate)
{
    struct spot head;
    TRY(head_create(names, tx, NULL, head_record(names, root), &head));
    TRY(directory_store(&head.area, root, WORD_PARENT, root.v));
    return directory_store(&head.area, root, WORD_GATE, gate.v);
}

int names_parent(struct names *names, struct tx *tx, snode_id directory, snode_id *out)
{
    uint64_t parent;
    TRY(tx_watch(tx, KEY_RENAME, 0));
    TRY(directory_load(names, tx, directory, WORD_PARENT, &parent));
    *out = SNODE((uint32_t)parent);
    return parent ? 0 : -ENOENT;
}

int names_name_of(struct names *names, struct tx *tx, snode_id directory,
                  char out[static NAMES_NAME_MAX + 1])
{
    snode_id above;
    struct spot parent;
    struct spot entry;
    out[0] = 0;
    TRY(names_parent(names, tx, directory, &above));
    if (above.v == directory.v)
        return 0;
    TRY(home_find_entry(names, tx, directory, &parent, &entry));
    TRY(slot_text(&entry.area, &entry.record, out, entry.record.name_length));
    out[entry.record.name_length] = 0;
    return entry.record.name_length;
}

int names_is_empty(struct names *names, struct tx *tx, snode_id directory)
{
    struct spot home;
    int result = home_open(names, tx, directory, 0, &home);
    if (result < 0)
        return result == -ENOENT ? 1 : result;
    int count = home.record.shard_bits ? 1 : order_count(&home.area, home.slot);
    return count < 0 ? count : count == 0;
}

int names_get_gate(struct names *names, struct tx *tx, snode_id directory, names_gate *out)
{
    struct spot home;
    TRY(home_open(names, tx, directory, 0, &home));
    return directory_gate(&home.area, directory, out);
}

/* A head's own gate is in no slot, so a change at an area's root rewrites nothing below it. */
int names_set_gate(struct names *names, struct tx *tx, snode_id directory, names_gate gate)
{
    struct spot home;
    names_gate old;
    int result = home_open(names, tx, directory, 0, &home);
    if (result < 0)
        return result == -ENOENT ? 0 : result;
    TRY(directory_gate(&home.area, directory, &old));
    if (old.v == gate.v)
        return 0;
    if (home.record.shard_bits)
        TRY(home_lock_map(&home));
    TRY(directory_store(&home.area, directory, WORD_GATE, gate.v));
    return home.record.kind == SLOT_INNER ? subtree_refresh(&home, false) : 0;
}

int item_fill(const struct area *area, const struct slot *record, struct names_item *item)
{
    item->cookie = record->cookie;
    item->entry = slot_entry(record);
    item->length = record->name_length;
    item->name[item->length] = 0;
    TRY(slot_text(area, record, item->name, item->length));
    /* Callers build paths from these, so a name such as ".." must never get out. */
    if (name_verify((struct name){item->name, item->length}) < 0)
        return area_damage(area, "an entry has a name that is not allowed");
    return 0;
}

static int list_home(const struct spot *home, uint64_t from, struct names_item *items,
                     unsigned capacity)
{
    struct order_walk walk;
    unsigned count = 0;
    TRY(order_begin(&home->area, home->slot, from, &walk));
    while (count < capacity) {
        slot_no slot;
        struct slot record;
        int more = order_next(&walk, &slot);
        TRY(more);
        if (!more)
            break;
        TRY(slot_load(&home->area, slot, &record));
        if (record.parent != home->slot || record.cookie < from)
            return area_damage(&home->area, "a listing is out of order");
        TRY(item_fill(&home->area, &record, &items[count++]));
        from = record.cookie + 1;
    }
    return (int)count;
}

int names_list(struct names *names, struct tx *tx, snode_id directory, uint64_t after,
               struct names_item *items, unsigned capacity)
{
    for (uint64_t from = MIN(after, COOKIE_END) + 1; from < COOKIE_END;) {
        struct spot home;
        int result = home_open(names, tx, directory, from, &home);
        if (result < 0)
            return result == -ENOENT ? 0 : result;
        heat_touch(names, tx, directory, home.area.id, false);
        result = list_home(&home, from, items, capacity);
        if (result != 0 || home.record.shard_bits == 0)
            return result;
        from = home.record.cookie + shard_span(home.record.shard_bits);
    }
    return 0;
}
