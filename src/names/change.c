/* Adding, removing and renaming entries, all made of one detach and one attach. */
#include <limits.h>

#include "graph.h"
#include "names_tree.h"

/* A split frees an eighth of an area or halves a shard, so a few nearly always do. */
#define SPLITS_MAX (2 * SHARD_BITS_MAX)

/* A name in a directory. */
struct address {
    snode_id directory;
    struct name name;
    uint64_t hash;
    uint64_t cookie; /* its entry's if it has one, and otherwise the natural one */
};

/* An entry between two names, with what was below it in its area. */
struct parcel {
    struct names_entry entry;
    enum slot_kind kind; /* a directory with a head is SLOT_BORDER; one without is SLOT_INNER */
    struct cargo cargo;
    bool emptied_shard;
};

int name_verify(struct name name)
{
    if (name.length > NAMES_NAME_MAX)
        return -ENAMETOOLONG;
    if (name.length == 0 || memchr(name.bytes, '/', name.length) ||
        memchr(name.bytes, 0, name.length))
        return -EINVAL;
    return name.length <= 2 && memcmp(name.bytes, "..", name.length) == 0 ? -EINVAL : 0;
}

static struct address address_of(const struct names *names, snode_id directory, struct name name)
{
    uint64_t hash = name_hash(names, name);
    return (struct address){directory, name, hash, natural_cookie(directory, hash)};
}

/* Gives 1 if the name has an entry, and 0 if not. Either way it gives the home. */
static int locate(struct names *names, struct tx *tx, struct address *address, struct spot *home,
                  struct spot *entry)
{
    TRY(home_open(names, tx, address->directory, address->cookie, home));
    int result = entry_find(home, address->name, address->hash, entry);
    if (result < 0)
        return result == -ENOENT ? 0 : result;
    address->cookie = entry->record.cookie;
    return 1;
}

static int locate_existing(struct names *names, struct tx *tx, struct address *address,
                           struct spot *home, struct spot *entry)
{
    int found = locate(names, tx, address, home, entry);
    return found == 0 ? -ENOENT : found;
}

int names_lookup(struct names *names, struct tx *tx, snode_id directory, struct name name,
                 struct names_entry *out)
{
    struct address address = address_of(names, directory, name);
    struct spot home;
    struct spot entry;
    int found = locate(names, tx, &address, &home, &entry);
    TRY(found);
    if (found)
        snode_prefetch(names->graph, spot_inode(&entry));
    forecast_learn(&home);
    if (tx->mode == TX_READING)
        heat_touch(names, tx, directory, home.area.id, false);
    if (!found)
        return -ENOENT;
    *out = slot_entry(&entry.record);
    return 0;
}

/* ---- Attaching ---- */

/* How a parcel would go under a home. */
struct fitting {
    enum slot_kind kind; /* of its entry */
    bool shares_area;    /* the head that it needs goes in the same area */
    unsigned slots;
};

static struct fitting fit(const struct spot *home, unsigned used, size_t name_length,
                          struct parcel *parcel)
{
    const struct names *names = home->area.names;
    unsigned limit = names->options.area_slots;
    struct fitting plain = {parcel->kind, false, slots_for_text(name_length)};
    if (parcel->kind != SLOT_INNER)
        return plain;

    plain.kind = SLOT_BORDER;
    if (names->options.multi_level && parcel->cargo.items.count == 0)
        return (struct fitting){SLOT_BORDER, true, plain.slots + 1};
    size_t above = slot_path_length(&home->record);
    if (!path_fits(names, above, name_length))
        return plain;
    unsigned below = cargo_slots(&parcel->cargo, names, path_length_below(above, name_length));
    if (below == UINT_MAX)
        return plain;
    unsigned slots = below + slots_for_text(above + name_length);
    /* Rather than push others out, a large subtree takes a new area. */
    if (used + slots > limit && below > limit / 4)
        return plain;
    return (struct fitting){SLOT_INNER, false, slots};
}

static int settle_directory(const struct spot *entry, const struct address *address,
                            struct parcel *parcel, bool shares_area)
{
    const struct area *area = &entry->area;
    snode_id inode = parcel->entry.inode;
    TRY(directory_store(area, inode, WORD_PARENT, address->directory.v));
    TRY(directory_store(area, inode, WORD_COOKIE, entry->record.cookie));
    if (parcel->kind == SLOT_BORDER)
        return 0;
    if (entry->record.kind == SLOT_INNER)
        return cargo_plant(&parcel->cargo, entry);

    struct spot head;
    TRY(head_create(area->names, area->tx, shares_area ? area : NULL,
                    head_record(area->names, inode), &head));
    TRY(cargo_plant(&parcel->cargo, &head));
    if (shares_area)
        return 0;
    return history_add(area, &head.area, MOVE_NEGATIVE_SPLIT, inode, parcel->cargo.items.count);
}

/* `home` is that of the address, which has no entry. */
static int attach(struct spot *home, const struct address *address, struct parcel *parcel)
{
    struct names *names = home->area.names;
    struct tx *tx = home->area.tx;
    struct fitting fitting;
    for (unsigned splits = 0;; splits++) {
        int used = area_used(&home->area);
        TRY(used);
        fitting = fit(home, (unsigned)used, address->name.length, parcel);
        if ((unsigned)used + fitting.slots <= names->options.area_slots)
            break;
        if (splits == SPLITS_MAX + NAMES_AREA_SLOTS / names->options.area_slots)
            return -ENOSPC;
        TRY(room_make(home));
        TRY(home_open(names, tx, address->directory, address->cookie, home));
    }

    const struct loose_entry loose = {address->name, address->hash, address->cookie, parcel->entry,
                                      fitting.kind};
    struct spot entry;
    TRY(entry_add(home, &loose, &entry));
    heat_touch(names, tx, address->directory, home->area.id, true);
    if (parcel->kind == SLOT_LEAF)
        return 0;
    return settle_directory(&entry, address, parcel, fitting.shares_area);
}

int names_insert(struct names *names, struct tx *tx, snode_id directory, struct name name,
                 struct names_entry entry, names_gate gate)
{
    TRY(name_verify(name));
    struct address address = address_of(names, directory, name);
    struct parcel parcel = {.entry = entry, .kind = entry.type == DT_DIR ? SLOT_INNER : SLOT_LEAF};
    struct spot home;
    struct spot existing;
    int found = locate(names, tx, &address, &home, &existing);
    if (found)
        return found < 0 ? found : -EEXIST;
    if (entry.type == DT_DIR)
        TRY(directory_store(&home.area, entry.inode, WORD_GATE, gate.v));
    return attach(&home, &address, &parcel);
}

/* ---- Detaching ---- */

static int detach(const struct spot *home, const struct spot *entry, struct parcel *parcel)
{
    parcel->entry = slot_entry(&entry->record);
    parcel->kind = entry->record.kind;
    if (parcel->kind == SLOT_INNER) {
        TRY(cargo_gather(&parcel->cargo, entry, 0, SLOT_NONE));
        TRY(cargo_erase(&parcel->cargo, entry));
    }
    int left = entry_remove(home, entry);
    TRY(left);
    parcel->emptied_shard = left == 0 && home->record.shard_bits > 0;
    heat_touch(home->area.names, home->area.tx, spot_inode(home), home->area.id, true);
    return 0;
}

static int dissolve_directory(const struct spot *entry)
{
    const struct area *area = &entry->area;
    struct spot home;
    int result = home_open(area->names, area->tx, spot_inode(entry), 0, &home);
    if (result == -ENOENT)
        return area_damage(area, "an entry names a directory that has no place");
    TRY(result);
    int count = home.record.shard_bits ? 1 : order_count(&home.area, home.slot);
    if (count != 0)
        return count < 0 ? count : -ENOTEMPTY;
    if (home.record.kind == SLOT_HEAD)
        TRY(head_release(&home));
    for (enum directory_word word = WORD_PLACE; word <= WORD_GATE; word++)
        TRY(directory_store(area, spot_inode(entry), word, 0));
    return 0;
}

/* Detaches an entry for good. The parcel has no cargo to free. */
static int discard(const struct spot *home, const struct spot *entry, struct parcel *parcel)
{
    if (entry->record.type == DT_DIR)
        TRY(dissolve_directory(entry));
    return detach(home, entry, parcel);
}

static int tidy(struct names *names, struct tx *tx, const struct address *address,
                const struct parcel *parcel)
{
    if (!parcel->emptied_shard)
        return 0;
    return move_tidy_shards(names, tx, address->directory, address->cookie);
}

int names_remove(struct names *names, struct tx *tx, snode_id directory, struct name name,
                 struct names_entry *removed)
{
    struct address address = address_of(names, directory, name);
    struct parcel parcel = {0};
    struct spot home;
    struct spot entry;
    TRY(locate_existing(names, tx, &address, &home, &entry));
    TRY(discard(&home, &entry, &parcel));
    if (removed)
        *removed = parcel.entry;
    return tidy(names, tx, &address, &parcel);
}

/* ---- Renaming ---- */

/* -EINVAL if `to` is the entry's directory or lies below it. */
static int refuse_loop(const struct spot *entry, snode_id from, snode_id to)
{
    const struct area *area = &entry->area;
    if (entry->record.type != DT_DIR || from.v == to.v)
        return 0;
    TRY(tx_lock(area->tx, KEY_RENAME, 0));
    uint64_t at = to.v;
    uint64_t landmark = 0; /* Brent's test, for parents that damage has tied in a ring */
    for (uint64_t steps = 1; at != from.v; steps++) {
        uint64_t above;
        if (at == entry->record.inode)
            return -EINVAL;
        TRY(directory_load(area->names, area->tx, SNODE((uint32_t)at), WORD_PARENT, &above));
        if (above == at)
            break;
        if (above == 0 || above == landmark)
            return area_damage(area, "a directory's parents do not lead to the top");
        at = above;
        if ((steps & (steps - 1)) == 0)
            landmark = at;
    }
    return 0;
}

/* What a rename rewrites is heat, and the reason to give a directory an area of its own. */
static int deliver(struct names *names, struct tx *tx, const struct address *address,
                   struct parcel *parcel)
{
    struct spot home;
    size_t rewritten = parcel->cargo.items.count;
    TRY(home_open(names, tx, address->directory, address->cookie, &home));
    TRY(attach(&home, address, parcel));
    if (parcel->kind == SLOT_LEAF)
        return 0;
    if (rewritten == 0) {
        heat_touch(names, tx, parcel->entry.inode, (area_id){0}, true);
        return 0;
    }
    heat_add(names, parcel->entry.inode, home.area.id,
             (struct heat){.rewrites = (uint32_t)rewritten});
    return count_on_commit(tx, &names->entries_rewritten, rewritten);
}

/* One side of a rename. */
struct party {
    struct address address;
    struct spot home;
    struct spot entry;
    struct parcel parcel;
};

static bool same_entry(const struct party *first, const struct party *second)
{
    return spot_place(&first->entry) == spot_place(&second->entry);
}

static int rename_in(struct names *names, struct tx *tx, struct party *from, struct party *to)
{
    TRY(locate_existing(names, tx, &from->address, &from->home, &from->entry));
    int replacing = locate(names, tx, &to->address, &to->home, &to->entry);
    TRY(replacing);
    if (replacing && same_entry(from, to))
        return 0;
    TRY(refuse_loop(&from->entry, from->address.directory, to->address.directory));
    if (replacing)
        TRY(discard(&to->home, &to->entry, &to->parcel));
    TRY(detach(&from->home, &from->entry, &from->parcel));
    TRY(deliver(names, tx, &to->address, &from->parcel));
    return tidy(names, tx, &from->address, &from->parcel);
}

static int exchange_in(struct names *names, struct tx *tx, struct party *first,
                       struct party *second)
{
    TRY(locate_existing(names, tx, &first->address, &first->home, &first->entry));
    TRY(locate_existing(names, tx, &second->address, &second->home, &second->entry));
    if (same_entry(first, second))
        return 0;
    TRY(refuse_loop(&first->entry, first->address.directory, second->address.directory));
    TRY(refuse_loop(&second->entry, second->address.directory, first->address.directory));
    TRY(detach(&first->home, &first->entry, &first->parcel));
    TRY(detach(&second->home, &second->entry, &second->parcel));
    TRY(deliver(names, tx, &second->address, &first->parcel));
    return deliver(names, tx, &first->address, &second->parcel);
}

typedef int two_party_fn(struct names *names, struct tx *tx, struct party *, struct party *);

static int between(struct names *names, struct tx *tx, two_party_fn *act, struct address first,
                   struct address second)
{
    struct party parties[2] = {{.address = first}, {.address = second}};
    int result = act(names, tx, &parties[0], &parties[1]);
    cargo_free(&parties[0].parcel.cargo);
    cargo_free(&parties[1].parcel.cargo);
    return result;
}

int names_rename(struct names *names, struct tx *tx, snode_id from_directory, struct name from,
                 snode_id to_directory, struct name to)
{
    TRY(name_verify(to));
    return between(names, tx, rename_in, address_of(names, from_directory, from),
                   address_of(names, to_directory, to));
}

int names_exchange(struct names *names, struct tx *tx, snode_id first_directory, struct name first,
                   snode_id second_directory, struct name second)
{
    return between(names, tx, exchange_in, address_of(names, first_directory, first),
                   address_of(names, second_directory, second));
}
