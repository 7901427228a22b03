/*
 * The checker's part. Each step is a reading transaction of its own that states a fault as damage,
 * so one fault hides no other, and the verifiers of the ordinary paths serve here too.
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "names_tree.h"

struct checker {
    struct names *names;
    struct audit *audit;
    struct report *report;
    unsigned tops;
    char place[64]; /* what is being checked, for messages */

    /* The area in hand. */
    area_id id;
    unsigned used;
    unsigned entries;
    unsigned first_room;
    bool intact; /* all of its slots could be read, so its sums must agree */
    bool page_needed[PAGE_HASH];
    uint8_t kinds[NAMES_AREA_SLOTS];
    uint16_t children[NAMES_AREA_SLOTS];
    uint16_t continued[NAMES_AREA_SLOTS]; /* how many texts continue in this slot */
};

static int explain(struct checker *checker, const struct tx *tx, int result)
{
    if (result >= 0 || result == TX_RETRY)
        return result;
    if (tx->damage.what)
        report_problem(checker->report, "%s: %s at offset %" PRIu64 ": %s", checker->place,
                       tx->damage.what, tx->damage.at.v, tx->damage.why);
    else if (result == -ESTALE || result == -ENOENT)
        report_problem(checker->report, "%s: it involves a directory that does not exist",
                       checker->place);
    else
        report_problem(checker->report, "%s: %s", checker->place, strerror(-result));
    return result;
}

/* Runs `body`, which uses `tx`, and reports its failure. */
#define STEP(checker, body)                                                                        \
    TX_READ((checker)->names->store->journal, tx, explain(checker, tx, body))

static struct area area_in_hand(const struct checker *checker, struct tx *tx)
{
    return (struct area){checker->names, tx, checker->id};
}

#define IN_HAND(checker) ((const struct area[]){area_in_hand(checker, tx)})

/* ---- Shard maps ---- */

/* Gives the number of entries in the shard, if this word is its first. */
static int check_map_word(struct checker *checker, struct tx *tx, snode_id directory,
                          uint64_t cookie, unsigned bits)
{
    struct spot head;
    TRY(home_open(checker->names, tx, directory, cookie, &head));
    if (head.record.shard_bits > bits || head.record.shard_bits <= bits - MAP_BITS)
        return area_damage(&head.area, "its share of the cookies does not match the shard map");
    return head.record.cookie == cookie ? order_count(&head.area, head.slot) : 0;
}

/* False if the directory is certain to have no entry below this map. */
static bool check_map(struct checker *checker, snode_id directory, uint64_t place, uint64_t first,
                      unsigned bits)
{
    pool_off map = map_offset(place);
    bool occupied = false;
    if (!audit_object(checker->audit, map, MAP_SIZE, SPACE_AREA, directory))
        return true;
    for (unsigned i = 0; i < MAP_WORDS; i++) {
        uint64_t cookie = first + i * shard_span(bits);
        uint64_t word;
        if (STEP(checker, tx_load_word(tx, off_add(map, 8 * i), &word, "shard map")) < 0)
            occupied = true;
        else if ((word & PLACE_MAP) && bits < SHARD_BITS_MAX)
            occupied |= check_map(checker, directory, word, cookie, bits + MAP_BITS);
        else
            occupied |= STEP(checker, check_map_word(checker, tx, directory, cookie, bits)) != 0;
    }
    return occupied;
}

static void check_spread(struct checker *checker, snode_id directory)
{
    uint64_t place;
    if (STEP(checker, directory_load(checker->names, tx, directory, WORD_PLACE, &place)) >= 0 &&
        (place & PLACE_MAP) && !check_map(checker, directory, place, 0, MAP_BITS))
        report_problem(checker->report, "directory %u is spread over areas but has no entries",
                       directory.v);
}

/* ---- Slots ---- */

static int check_home(const struct spot *spot)
{
    const struct area *area = &spot->area;
    struct spot home;
    uint64_t cookie = spot->record.kind == SLOT_HEAD ? spot->record.cookie : 0;
    TRY(home_open(area->names, area->tx, spot_inode(spot), cookie, &home));
    if (spot->record.kind == SLOT_BORDER ? home.record.kind != SLOT_HEAD
                                         : spot_place(&home) != spot_place(spot))
        return area_damage(area, "a directory's s-node leads elsewhere");
    return 0;
}

static int check_head(struct checker *checker, const struct spot *head)
{
    const struct area *area = &head->area;
    struct spot parent;
    struct spot entry;
    snode_id above;
    names_gate gate;
    TRY(check_home(head));
    if (head->record.gate != GATE_OPEN.v)
        return area_damage(area, "a head has a gate");
    if (head->record.cookie != 0)
        return 0;
    TRY(directory_gate(area, spot_inode(head), &gate));
    TRY(names_parent(area->names, area->tx, spot_inode(head), &above));
    int result = home_find_entry(area->names, area->tx, spot_inode(head), &parent, &entry);
    if (above.v == head->record.inode && result == -ENOENT) {
        checker->tops++;
        return 0;
    }
    TRY(result);
    return entry.record.kind == SLOT_BORDER ? 0 : area_damage(area, "its root has no border");
}

static int check_inner(const struct spot *parent, const struct spot *inner)
{
    const struct area *area = &inner->area;
    char text[RELATIVE_PATH_MAX];
    char path[RELATIVE_PATH_MAX];
    names_gate own;
    int length = slot_path(area, &parent->record, path);
    TRY(length);
    TRY(slot_text(area, &inner->record, text, inner->record.text_length));
    if (inner->record.text_length != inner->record.name_length + length ||
        memcmp(text + inner->record.name_length, path, (size_t)length) != 0)
        return area_damage(area, "a directory's path does not continue its parent's");
    TRY(directory_gate(area, spot_inode(inner), &own));
    if (gate_combine((names_gate){parent->record.gate}, own).v != inner->record.gate)
        return area_damage(area, "a directory's gate does not follow from its parent's");
    return 0;
}

static int check_directory(const struct spot *parent, const struct spot *entry)
{
    const struct area *area = &entry->area;
    uint64_t above;
    uint64_t cookie;
    TRY(directory_load(area->names, area->tx, spot_inode(entry), WORD_PARENT, &above));
    TRY(directory_load(area->names, area->tx, spot_inode(entry), WORD_COOKIE, &cookie));
    if (above != parent->record.inode || cookie != entry->record.cookie)
        return area_damage(area, "a directory's s-node names another entry as its own");
    TRY(check_home(entry));
    return entry->record.kind == SLOT_INNER ? check_inner(parent, entry) : 0;
}

static bool cookie_belongs(const struct slot *parent, uint64_t hash, uint64_t cookie)
{
    uint64_t natural = natural_cookie(SNODE(parent->inode), hash);
    if (cookie / shard_span(SHARD_BITS_MAX) != natural / shard_span(SHARD_BITS_MAX))
        return false;
    return parent->kind != SLOT_HEAD || cookie - parent->cookie < shard_span(parent->shard_bits);
}

static int check_entry(const struct spot *entry)
{
    const struct area *area = &entry->area;
    struct spot parent;
    struct spot found;
    struct names_item item;
    TRY(item_fill(area, &entry->record, &item));
    TRY(spot_load(area, entry->record.parent, &parent));
    int state = area_state(area, parent.slot);
    TRY(state);
    if (state == STATE_FREE || !slot_has_brood(&parent.record))
        return area_damage(area, "an entry's parent is no directory");

    struct name name = {item.name, item.length};
    uint64_t hash = name_hash(area->names, name);
    if (!cookie_belongs(&parent.record, hash, item.cookie))
        return area_damage(area, "an entry's cookie does not suit its name or its shard");
    int result = entry_find(&parent, name, hash, &found);
    if (result == -ENOENT || (result == 0 && found.slot != entry->slot))
        return area_damage(area, "an entry cannot be found by its name");
    TRY(result);
    result = order_find(area, parent.slot, item.cookie);
    if (result == -ENOENT || (result >= 0 && result != entry->slot))
        return area_damage(area, "an entry is missing from its listing");
    TRY(result);
    return entry->record.type == DT_DIR ? check_directory(&parent, entry) : 0;
}

static int count_chain(struct checker *checker, const struct spot *spot)
{
    slot_no next = spot->record.next;
    for (unsigned left = slots_for_text(spot->record.text_length) - 1; left > 0; left--) {
        struct slot extension;
        TRY(slot_load_any(&spot->area, next, &extension));
        checker->continued[next]++;
        next = extension.next;
    }
    return next == SLOT_NONE ? 0 : area_damage(&spot->area, "a name continues past its end");
}

static int check_slot(struct checker *checker, const struct area *area, slot_no slot,
                      struct spot *spot)
{
    *spot = (struct spot){.area = *area, .slot = slot};
    TRY(slot_load_any(area, slot, &spot->record));
    checker->kinds[slot] = spot->record.kind;
    if (spot->record.kind == SLOT_EXTENSION)
        return 0;
    if (spot->record.kind == SLOT_HEAD)
        return check_head(checker, spot);
    checker->entries++;
    checker->children[spot->record.parent]++;
    TRY(count_chain(checker, spot));
    return check_entry(spot);
}

/* Each entry has been found in its parent's listing, so equal counts leave no room for strays. */
static int check_listing(const struct checker *checker, const struct area *area, slot_no owner)
{
    struct order_walk walk;
    slot_no slot;
    int listed = 0;
    int result;
    TRY(order_begin(area, owner, 0, &walk));
    while ((result = order_next(&walk, &slot)) > 0)
        listed++;
    TRY(result);
    int count = order_count(area, owner);
    TRY(count);
    if (listed != count || (checker->intact && listed != checker->children[owner]))
        return area_damage(area, "a directory's listing and its entries differ in number");
    return 0;
}

static void name_slot(struct checker *checker, unsigned slot)
{
    snprintf(checker->place, sizeof(checker->place), "area %u, slot %u", checker->id.v, slot);
}

static void check_used_slot(struct checker *checker, slot_no slot)
{
    struct spot spot;
    checker->used++;
    checker->page_needed[PAGE_SLOTS + slot / SLOTS_PER_PAGE] = true;
    checker->page_needed[PAGE_LINKS + slot / LINKS_PER_PAGE] = true;
    name_slot(checker, slot);
    if (STEP(checker, check_slot(checker, IN_HAND(checker), slot, &spot)) < 0)
        checker->intact = false;
    if (checker->kinds[slot] == SLOT_HEAD && spot.record.shard_bits && spot.record.cookie == 0)
        check_spread(checker, spot_inode(&spot));
}

static void check_slots(struct checker *checker)
{
    for (unsigned index = 0; index < STATE_WORDS; index++) {
        uint64_t states;
        if (STEP(checker, area_state_word(IN_HAND(checker), index, &states)) < 0) {
            checker->intact = false;
            continue;
        }
        for (unsigned slot = index * STATES_PER_WORD; slot < (index + 1) * STATES_PER_WORD;
             slot++) {
            if (state_in_word(states, slot) == STATE_FREE)
                checker->first_room = MIN(checker->first_room, index);
            else
                check_used_slot(checker, (slot_no)slot);
        }
    }
    for (slot_no slot = 0; slot < NAMES_AREA_SLOTS; slot++) {
        uint8_t kind = checker->kinds[slot];
        if (kind == SLOT_HEAD || kind == SLOT_INNER) {
            name_slot(checker, slot);
            (void)STEP(checker, check_listing(checker, IN_HAND(checker), slot));
        }
        if (checker->intact && checker->continued[slot] != (kind == SLOT_EXTENSION))
            report_problem(checker->report, "area %u, slot %u: %u names continue in it",
                           checker->id.v, slot, checker->continued[slot]);
    }
}

/* ---- Areas ---- */

/* Gives the number of hash cells in use in the page. */
static int check_page(struct checker *checker, const struct area *area, unsigned index,
                      snode_id root)
{
    pool_off page;
    TRY(area_page(area, index, &page));
    if (page.v == 0)
        return index < PAGE_HASH && checker->page_needed[index]
                   ? area_damage(area, "a page that its slots need is absent")
                   : 0;
    (void)audit_extent(checker->audit, (struct extent){page, 1}, SPACE_AREA, root);
    int cells = index < PAGE_HASH ? 0 : hash_count_page(area, page);
    TRY(cells);
    bool needed = index < PAGE_HASH ? checker->page_needed[index] : index == PAGE_HASH || cells > 0;
    return needed || !checker->intact ? cells : area_damage(area, "it keeps a page that is unused");
}

static int check_sums(const struct checker *checker, const struct area *area, uint32_t index,
                      unsigned cells)
{
    struct area_header header;
    struct slot head;
    uint64_t usage;
    uint64_t own_index;
    TRY(tx_load_word(area->tx, area_offset(area, AREA_INDEX_AT), &own_index, "area index word"));
    if (own_index != index)
        return area_damage(area, "it is at another place in the area table than it says");
    TRY(tx_load_word(area->tx, area_offset(area, AREA_USAGE_AT), &usage, "area usage word"));
    if (!checker->intact)
        return 0;
    if (usage % (1U << USAGE_COUNT_BITS) != checker->used ||
        usage >> USAGE_COUNT_BITS > checker->first_room)
        return area_damage(area, "its usage word and its state map disagree");
    if (cells != checker->entries)
        return area_damage(area, "its hash table and its entries differ in number");
    TRY(area_header(area, &header));
    TRY(slot_load(area, header.head, &head));
    if (checker->kinds[header.head] != SLOT_HEAD || head.inode != header.root)
        return area_damage(area, "its header does not lead to its root's head");
    return 0;
}

/* Without its header, an area's pages are claimed for whoever the allocator's map names. */
static snode_id find_owner(struct checker *checker)
{
    struct area_header header;
    struct page_info info;
    if (STEP(checker, area_header(IN_HAND(checker), &header)) >= 0)
        return SNODE(header.root);
    checker->intact = false;
    int result = alloc_page_info(checker->names->store->alloc, page_offset(checker->id.v), &info);
    return result < 0 ? SNODE(0) : info.owner;
}

static void check_area(struct checker *checker, area_id id, uint32_t index)
{
    memset(&checker->id, 0, sizeof(*checker) - offsetof(struct checker, id));
    checker->id = id;
    checker->intact = true;
    checker->first_room = STATE_WORDS - 1;
    snprintf(checker->place, sizeof(checker->place), "area %u", id.v);
    snode_id root = find_owner(checker);
    (void)audit_extent(checker->audit, (struct extent){page_offset(id.v), 1}, SPACE_AREA, root);
    check_slots(checker);

    unsigned cells = 0;
    snprintf(checker->place, sizeof(checker->place), "area %u", id.v);
    for (unsigned page = 0; page < AREA_PAGES; page++) {
        int result = STEP(checker, check_page(checker, IN_HAND(checker), page, root));
        checker->intact &= result >= 0;
        cells += (unsigned)MAX(result, 0);
    }
    (void)STEP(checker, check_sums(checker, IN_HAND(checker), index, cells));
}

static int claim_table(struct checker *checker, struct tx *tx, uint32_t index)
{
    pool_off trail[3];
    TRY(table_trail(tx, index, trail));
    if (index % (TABLE_FANOUT * TABLE_FANOUT) == 0)
        (void)audit_extent(checker->audit, (struct extent){trail[0], 1}, SPACE_AREA, SNODE(0));
    (void)audit_extent(checker->audit, (struct extent){trail[1], 1}, SPACE_AREA, SNODE(0));
    return 0;
}

static int check_history(struct checker *checker, struct tx *tx)
{
    struct names_past_move moves[NAMES_HISTORY];
    pool_off ring;
    TRY(tx_load_word(tx, names_anchor(ANCHOR_HISTORY), &ring.v, "move history anchor"));
    (void)audit_object(checker->audit, ring, HISTORY_SIZE, SPACE_AREA, SNODE(0));
    return names_history(checker->names, tx, moves);
}

int names_check(struct names *names, struct audit *audit, struct report *report)
{
    struct checker *checker = malloc(sizeof(*checker));
    if (!checker)
        return -ENOMEM;
    *checker = (struct checker){.names = names, .audit = audit, .report = report, .place = "names"};
    uint64_t problems = report->problems;
    uint32_t count;
    (void)STEP(checker, check_history(checker, tx));
    if (STEP(checker, names_area_count(names, tx, &count)) < 0)
        count = 0;
    for (uint32_t index = 0; index < count; index++) {
        struct area area;
        snprintf(checker->place, sizeof(checker->place), "area table, index %u", index);
        if (index % TABLE_FANOUT == 0 && STEP(checker, claim_table(checker, tx, index)) < 0)
            index += TABLE_FANOUT - 1;
        else if (STEP(checker, table_open_area(names, tx, index, &area)) >= 0)
            check_area(checker, area.id, index);
    }
    if (checker->tops != 1 && report->problems == problems)
        report_problem(report, "%u directories are their own parents, and one should be",
                       checker->tops);
    free(checker);
    return 0;
}
