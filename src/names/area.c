/* An area's pages and its state map. A page exists only while something in it is in use. */
#include "names_area.h"

#define STATE_WORDS_PER_PAGE (SLOTS_PER_PAGE / STATES_PER_WORD)
#define SLOT_PAGES_PER_LINK_PAGE (LINKS_PER_PAGE / SLOTS_PER_PAGE)
#define LOW_STATE_BITS ((uint64_t)0x55555555)

struct usage {
    unsigned slots;
    unsigned first_room; /* no state word below this one has a free slot */
};

int page_allocate(struct store *store, struct tx *tx, snode_id owner, pool_off *at)
{
    struct extent extent;
    const struct extent_wish wish = {.pages = 1, .min_pages = 1};
    TRY(alloc_extent(store->alloc, tx, &wish, SPACE_AREA, owner, &extent));
    *at = extent.at;
    return 0;
}

int page_free(struct store *store, struct tx *tx, pool_off at)
{
    return alloc_free_extent(store->alloc, tx, (struct extent){at, 1});
}

int area_open(struct names *names, struct tx *tx, area_id id, struct area *out)
{
    *out = (struct area){names, tx, id};
    return tx_lock(tx, KEY_AREA, id.v);
}

int area_header(const struct area *area, struct area_header *out)
{
    TRY(tx_load(area->tx, area_offset(area, 0), out, sizeof(*out), "area header"));
    if (out->root == 0 || out->head >= NAMES_AREA_SLOTS)
        return area_damage(area, "its header names no root");
    return 0;
}

static int store_header(const struct area *area, snode_id root, slot_no head)
{
    struct area_header header = {.root = root.v, .head = head};
    return tx_store(area->tx, area_offset(area, 0), &header, sizeof(header));
}

int area_create(struct names *names, struct tx *tx, snode_id root, struct area *out)
{
    pool_off at;
    TRY(page_allocate(names->store, tx, root, &at));
    TRY(area_open(names, tx, (area_id){(uint32_t)(at.v / POOL_PAGE)}, out));
    TRY(tx_fill(tx, at, NULL, POOL_PAGE));
    TRY(store_header(out, root, 0));
    return table_add(out);
}

int area_destroy(const struct area *area)
{
    /* The hash table's first page is the only one that outlives its contents. */
    TRY(area_drop_page(area, PAGE_HASH));
    TRY(table_remove(area));
    return page_free(area->names->store, area->tx, area_offset(area, 0));
}

static int retag_page(const struct area *area, pool_off at, snode_id owner)
{
    return alloc_retag(area->names->store->alloc, area->tx, (struct extent){at, 1}, SPACE_AREA,
                       owner);
}

int area_set_root(const struct area *area, snode_id root, slot_no head)
{
    for (unsigned index = 0; index < AREA_PAGES; index++) {
        pool_off at;
        TRY(area_page(area, index, &at));
        if (at.v)
            TRY(retag_page(area, at, root));
    }
    TRY(retag_page(area, area_offset(area, 0), root));
    return store_header(area, root, head);
}

static int set_page(const struct area *area, unsigned index, pool_off at)
{
    return tx_store_word(area->tx, area_offset(area, AREA_PAGES_AT + 8 * index), at.v / POOL_PAGE);
}

int area_need_page(const struct area *area, unsigned index, pool_off *at)
{
    TRY(area_page(area, index, at));
    if (at->v)
        return 0;
    struct area_header header;
    TRY(area_header(area, &header));
    TRY(page_allocate(area->names->store, area->tx, SNODE(header.root), at));
    TRY(set_page(area, index, *at));
    return 1;
}

int area_drop_page(const struct area *area, unsigned index)
{
    pool_off at;
    TRY(area_page(area, index, &at));
    if (at.v == 0)
        return 0;
    TRY(page_free(area->names->store, area->tx, at));
    return set_page(area, index, OFF(0));
}

static int load_usage(const struct area *area, struct usage *usage)
{
    uint64_t value;
    TRY(tx_load_word(area->tx, area_offset(area, AREA_USAGE_AT), &value, "area usage word"));
    if (value % (1U << USAGE_COUNT_BITS) > NAMES_AREA_SLOTS ||
        value >> USAGE_COUNT_BITS >= STATE_WORDS)
        return area_damage(area, "its usage is out of range");
    usage->slots = (unsigned)(value % (1U << USAGE_COUNT_BITS));
    usage->first_room = (unsigned)(value >> USAGE_COUNT_BITS);
    return 0;
}

static int store_usage(const struct area *area, unsigned slots, unsigned first_room)
{
    return tx_store_word(area->tx, area_offset(area, AREA_USAGE_AT),
                         (uint64_t)first_room << USAGE_COUNT_BITS | slots);
}

int area_used(const struct area *area)
{
    struct usage usage;
    TRY(load_usage(area, &usage));
    return (int)usage.slots;
}

static pool_off state_word_at(const struct area *area, unsigned index)
{
    return area_offset(area, AREA_STATES_AT + 8 * index);
}

int area_state_word(const struct area *area, unsigned index, uint64_t *states)
{
    return tx_load_word(area->tx, state_word_at(area, index), states, "area state map");
}

static int store_state(const struct area *area, uint64_t *states, unsigned slot, unsigned state)
{
    unsigned shift = 2 * (slot % STATES_PER_WORD);
    *states = (*states & ~((uint64_t)3 << shift)) | (uint64_t)state << shift;
    return tx_store_word(area->tx, state_word_at(area, slot / STATES_PER_WORD), *states);
}

int area_state(const struct area *area, slot_no slot)
{
    uint64_t states;
    TRY(area_state_word(area, slot / STATES_PER_WORD, &states));
    return (int)state_in_word(states, slot);
}

int area_set_state(const struct area *area, slot_no slot, enum names_heat heat)
{
    uint64_t states;
    TRY(area_state_word(area, slot / STATES_PER_WORD, &states));
    return state_in_word(states, slot) == heat ? 0 : store_state(area, &states, slot, heat);
}

/* The lowest free slot is taken, which keeps an area in few pages. */
int area_take_slot(const struct area *area, slot_no *out)
{
    struct usage usage;
    TRY(load_usage(area, &usage));
    for (unsigned index = usage.first_room; index < STATE_WORDS; index++) {
        uint64_t states;
        TRY(area_state_word(area, index, &states));
        uint64_t vacant = ~(states | states >> 1) & LOW_STATE_BITS;
        if (!vacant)
            continue;
        unsigned slot = index * STATES_PER_WORD + (unsigned)__builtin_ctzll(vacant) / 2;
        if (states == 0) {
            pool_off page;
            TRY(area_need_page(area, PAGE_SLOTS + slot / SLOTS_PER_PAGE, &page));
            TRY(area_need_page(area, PAGE_LINKS + slot / LINKS_PER_PAGE, &page));
        }
        TRY(store_state(area, &states, slot, HEAT_COLD));
        *out = (slot_no)slot;
        return store_usage(area, usage.slots + 1, index);
    }
    return area_damage(area, "its state map is full although its count is not");
}

static int drop_idle_link_page(const struct area *area, unsigned link_page)
{
    for (unsigned i = 0; i < SLOT_PAGES_PER_LINK_PAGE; i++) {
        pool_off page;
        TRY(area_page(area, PAGE_SLOTS + link_page * SLOT_PAGES_PER_LINK_PAGE + i, &page));
        if (page.v)
            return 0;
    }
    return area_drop_page(area, PAGE_LINKS + link_page);
}

static int drop_idle_slot_page(const struct area *area, unsigned slot_page)
{
    for (unsigned i = 0; i < STATE_WORDS_PER_PAGE; i++) {
        uint64_t states;
        TRY(area_state_word(area, slot_page * STATE_WORDS_PER_PAGE + i, &states));
        if (states)
            return 0;
    }
    TRY(area_drop_page(area, PAGE_SLOTS + slot_page));
    return drop_idle_link_page(area, slot_page / SLOT_PAGES_PER_LINK_PAGE);
}

int area_free_slot(const struct area *area, slot_no slot)
{
    struct usage usage;
    uint64_t states;
    unsigned index = slot / STATES_PER_WORD;
    TRY(load_usage(area, &usage));
    TRY(area_state_word(area, index, &states));
    if (usage.slots == 0 || state_in_word(states, slot) == STATE_FREE)
        return area_damage(area, "a slot in use is marked free");
    TRY(store_state(area, &states, slot, STATE_FREE));
    TRY(store_usage(area, usage.slots - 1, MIN(usage.first_room, index)));
    return states ? 0 : drop_idle_slot_page(area, slot / SLOTS_PER_PAGE);
}
