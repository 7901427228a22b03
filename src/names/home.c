/* From a directory's s-node to its home, through the shard map if it is spread; and heads. */
#include <stdlib.h>

#include "graph.h"
#include "names_tree.h"

int directory_words(struct names *names, struct tx *tx, snode_id directory, pool_off *at)
{
    TRY(snode_place(names->graph, tx, directory, at));
    *at = off_add(*at, SNODE_NAMES_AT);
    return 0;
}

int directory_load(struct names *names, struct tx *tx, snode_id directory, enum directory_word word,
                   uint64_t *value)
{
    pool_off words;
    TRY(directory_words(names, tx, directory, &words));
    return tx_load_word(tx, off_add(words, 8 * (uint64_t)word), value, "directory word");
}

int directory_store(const struct area *area, snode_id directory, enum directory_word word,
                    uint64_t value)
{
    pool_off words;
    TRY(directory_words(area->names, area->tx, directory, &words));
    return tx_store_word(area->tx, off_add(words, 8 * (uint64_t)word), value);
}

int directory_gate(const struct area *area, snode_id directory, names_gate *out)
{
    uint64_t value;
    TRY(directory_load(area->names, area->tx, directory, WORD_GATE, &value));
    out->v = (uint32_t)value;
    return 0;
}

static area_id place_area(uint64_t place)
{
    return (area_id){(uint32_t)(place >> SLOT_BITS)};
}

/* The word for a cookie in the map whose choice brings the bits used up to `bits`. */
static pool_off map_word(uint64_t place, uint64_t cookie, unsigned bits)
{
    return off_add(map_offset(place), 8 * (cookie / shard_span(bits) % MAP_WORDS));
}

/* The word says which key guards it, so it is read again once that key is held. */
static int hold_place(struct tx *tx, snode_id directory, pool_off word, uint64_t *place)
{
    uint64_t held = 0;
    for (;;) {
        TRY(tx_load_word(tx, word, place, "directory word"));
        if (*place == 0)
            return -ENOENT;
        if (*place == held)
            return 0;
        held = *place;
        TRY(held & PLACE_MAP ? tx_watch(tx, KEY_AREA, map_key(directory))
                             : tx_lock(tx, KEY_AREA, place_area(held).v));
    }
}

static int hold_shard(struct tx *tx, uint64_t cookie, uint64_t *place)
{
    for (unsigned bits = MAP_BITS; *place & PLACE_MAP; bits += MAP_BITS) {
        pool_off word = map_word(*place, cookie, bits);
        TRY(tx_load_word(tx, word, place, "shard map"));
        if (*place == 0 || bits > SHARD_BITS_MAX)
            return tx_damage(tx, word, "shard map", "it leads to no shard");
    }
    TRY(tx_lock(tx, KEY_AREA, place_area(*place).v));
    /* The map is only watched, and a writer must not act on an area that has just been freed. */
    return tx->mode == TX_WRITING ? tx_validate(tx) : 0;
}

int home_open_at(struct names *names, struct tx *tx, snode_id directory, pool_off words,
                 uint64_t cookie, struct spot *out)
{
    uint64_t place;
    TRY(hold_place(tx, directory, words, &place));
    bool spread = place & PLACE_MAP;
    if (spread)
        TRY(hold_shard(tx, cookie, &place));

    const struct area area = {names, tx, place_area(place)};
    const struct slot *record = &out->record;
    area_prefetch(&area, area_offset(&area, AREA_PAGES_AT + 8 * PAGE_HASH));
    TRY(spot_load(&area, (slot_no)(place % NAMES_AREA_SLOTS), out));
    if (!slot_has_brood(record) || record->inode != directory.v ||
        spread != (record->shard_bits > 0) ||
        (spread && cookie - record->cookie >= shard_span(record->shard_bits)))
        return area_damage(&area, "a directory's s-node leads to a slot that is not its own");
    return 0;
}

int home_open(struct names *names, struct tx *tx, snode_id directory, uint64_t cookie,
              struct spot *out)
{
    pool_off words;
    TRY(directory_words(names, tx, directory, &words));
    return home_open_at(names, tx, directory, words, cookie, out);
}

int home_lock_map(const struct spot *home)
{
    return tx_lock(home->area.tx, KEY_AREA, map_key(spot_inode(home)));
}

/* Puts a map in place of a word, with that word's place for every cookie. */
static int map_create(const struct spot *home, pool_off word, uint64_t *place)
{
    struct tx *tx = home->area.tx;
    pool_off map;
    TRY(alloc_object(home->area.names->store->alloc, tx, MAP_SIZE, SPACE_AREA, spot_inode(home),
                     &map));
    for (unsigned i = 0; i < MAP_WORDS; i++)
        TRY(tx_store_word(tx, off_add(map, 8 * i), *place));
    *place = PLACE_MAP | map.v / POOL_LINE;
    return tx_store_word(tx, word, *place);
}

/* The place word is a map of one word, so the first split and the last merge need no own case. */
int home_publish(const struct spot *home)
{
    const struct area *area = &home->area;
    unsigned bits = 0;
    uint64_t place;
    pool_off word;
    TRY(directory_words(area->names, area->tx, spot_inode(home), &word));
    while (bits < home->record.shard_bits) {
        TRY(tx_load_word(area->tx, word, &place, "shard map"));
        if (!(place & PLACE_MAP))
            TRY(map_create(home, word, &place));
        bits += MAP_BITS;
        word = map_word(place, home->record.cookie, bits);
    }
    for (unsigned i = 0; i < 1U << (bits - home->record.shard_bits); i++) {
        TRY(tx_load_word(area->tx, off_add(word, 8 * i), &place, "shard map"));
        if (place & PLACE_MAP) /* it told apart the two shards that have just been joined */
            TRY(alloc_free_object(area->names->store->alloc, area->tx, map_offset(place),
                                  MAP_SIZE));
        TRY(tx_store_word(area->tx, off_add(word, 8 * i), spot_place(home)));
    }
    return 0;
}

/* The parent word stays put under KEY_RENAME; the cookie word, once its area is held. */
int home_find_entry(struct names *names, struct tx *tx, snode_id directory, struct spot *parent,
                    struct spot *entry)
{
    uint64_t above;
    uint64_t cookie;
    uint64_t held = 0;
    TRY(tx_lock(tx, KEY_RENAME, 0));
    TRY(directory_load(names, tx, directory, WORD_PARENT, &above));
    for (;;) {
        TRY(directory_load(names, tx, directory, WORD_COOKIE, &cookie));
        if (cookie == 0 || above == 0)
            return -ENOENT;
        if (cookie == held)
            break;
        held = cookie;
        TRY(home_open(names, tx, SNODE((uint32_t)above), cookie, parent));
    }
    int slot = order_find(&parent->area, parent->slot, cookie);
    if (slot == -ENOENT)
        return area_damage(&parent->area, "a directory has no entry in its parent");
    TRY(slot);
    TRY(spot_load(&parent->area, (slot_no)slot, entry));
    if (entry->record.inode != directory.v || entry->record.type != DT_DIR ||
        entry->record.kind == SLOT_HEAD)
        return area_damage(&parent->area, "a directory has no entry in its parent");
    return 0;
}

struct slot head_record(const struct names *names, snode_id directory)
{
    return (struct slot){
        .kind = SLOT_HEAD,
        .type = DT_DIR,
        .next = SLOT_NONE,
        .inode = directory.v,
        .parent = SLOT_NONE,
        .gate = GATE_OPEN.v,
        .key = head_key(names->seed, directory),
    };
}

int head_create(struct names *names, struct tx *tx, const struct area *area, struct slot record,
                struct spot *out)
{
    if (area)
        out->area = *area;
    else
        TRY(area_create(names, tx, SNODE(record.inode), &out->area));
    out->record = record;
    TRY(area_take_slot(&out->area, &out->slot));
    TRY(slot_store(&out->area, out->slot, &out->record));
    TRY(order_reset(&out->area, out->slot));
    return home_publish(out);
}

static int pass_to_another_head(const struct area *area, struct census *census)
{
    TRY(census_take(area, false, census));
    for (unsigned slot = 0; slot < census->end; slot++)
        if (census->slots[slot].kind == SLOT_HEAD)
            return area_set_root(area, census->slots[slot].inode, (slot_no)slot);
    return area_damage(area, "it has slots in use but no head");
}

int head_release(const struct spot *head)
{
    const struct area *area = &head->area;
    struct area_header header;
    TRY(area_free_slot(area, head->slot));
    int used = area_used(area);
    TRY(used);
    if (used == 0)
        return area_destroy(area);
    TRY(area_header(area, &header));
    if (header.head != head->slot)
        return 0;
    struct census *census = malloc(sizeof(*census));
    int result = census ? pass_to_another_head(area, census) : -ENOMEM;
    free(census);
    return result;
}
