/* One entry in one area: its slot, its cell in the hash table and its place in the order. */
#include "names_tree.h"

struct search {
    const struct spot *home;
    struct name name;
    uint64_t key;
    struct spot *out;
};

static int match_child(void *context, slot_no slot)
{
    const struct search *search = context;
    const struct slot *record = &search->out->record;
    TRY(spot_load(&search->home->area, slot, search->out));
    if (record->key != search->key || record->parent != search->home->slot)
        return 0;
    return slot_is_named(&search->home->area, record, search->name);
}

int entry_find(const struct spot *home, struct name name, uint64_t hash, struct spot *out)
{
    struct search search = {home, name, child_key(home->record.key, hash), out};
    int found = hash_probe(&home->area, search.key, match_child, &search);
    TRY(found);
    return found ? 0 : -ENOENT;
}

/* Stores the entry with its name, and if it is an inner directory with its path and gate. */
static int store_entry(const struct spot *home, struct spot *entry, struct name name)
{
    struct slot *record = &entry->record;
    record->gate = 0;
    if (record->kind != SLOT_INNER)
        return slot_store_text(&home->area, entry->slot, record, name.bytes, name.length);

    char text[NAMES_NAME_MAX + RELATIVE_PATH_MAX];
    names_gate own;
    TRY(secret_heed_path(entry));
    int above = slot_path(&home->area, &home->record, text + name.length);
    TRY(above);
    memcpy(text, name.bytes, name.length);
    TRY(directory_gate(&home->area, spot_inode(entry), &own));
    record->gate = gate_combine((names_gate){home->record.gate}, own).v;
    return slot_store_text(&home->area, entry->slot, record, text, name.length + (size_t)above);
}

/* The next cookie to try, which stays in the same shard however far the directory is spread. */
static uint64_t next_cookie(uint64_t cookie)
{
    uint64_t span = shard_span(SHARD_BITS_MAX);
    uint64_t next = round_down(cookie, span) + (cookie + 1) % span;
    return MAX(next, COOKIE_FIRST);
}

static int enter_order(const struct spot *home, struct spot *entry)
{
    for (unsigned tries = 0; tries < NAMES_AREA_SLOTS; tries++) {
        int result = order_insert(&home->area, home->slot, entry->slot, entry->record.cookie);
        if (result != -EEXIST)
            return result;
        entry->record.cookie = next_cookie(entry->record.cookie);
    }
    return -ENOSPC;
}

int entry_add(const struct spot *home, const struct loose_entry *loose, struct spot *out)
{
    const struct area *area = &home->area;
    out->area = *area;
    out->record = (struct slot){
        .kind = (uint8_t)loose->kind,
        .type = loose->entry.type,
        .next = SLOT_NONE,
        .inode = loose->entry.inode.v,
        .parent = home->slot,
        .name_length = (uint8_t)loose->name.length,
        .key = child_key(home->record.key, loose->name_hash),
        .cookie = loose->cookie,
    };
    TRY(area_take_slot(area, &out->slot));
    TRY(enter_order(home, out));
    TRY(hash_insert(area, out->record.key, out->slot));
    TRY(store_entry(home, out, loose->name));
    if (loose->kind != SLOT_INNER)
        return 0;
    TRY(order_reset(area, out->slot));
    return home_publish(out);
}

int entry_remove(const struct spot *home, const struct spot *entry)
{
    int left = order_remove(&home->area, home->slot, entry->slot, entry->record.cookie);
    TRY(left);
    TRY(hash_remove(&home->area, entry->record.key, entry->slot));
    TRY(slot_release(&home->area, entry->slot, &entry->record));
    return left;
}

int entry_restate(const struct spot *home, struct spot *entry, enum slot_kind kind)
{
    char name[NAMES_NAME_MAX];
    TRY(slot_text(&entry->area, &entry->record, name, entry->record.name_length));
    entry->record.kind = (uint8_t)kind;
    return store_entry(home, entry, (struct name){name, entry->record.name_length});
}
