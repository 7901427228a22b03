/*
 * Finding directory entries. A slot needs no other to be placed: its key leads to its parent's, and
 * its cookie confirms that directory. But a slot that was freed keeps its seal, so one counts as
 * certain only where an area's state map says that it is in use.
 */
#include <inttypes.h>

#include "names_format.h"
#include "repair_private.h"

#define SLOT_PAGES (NAMES_AREA_SLOTS / SLOTS_PER_PAGE)
#define STATE_WORD_BAD UINT64_MAX

struct gathering {
    struct repair *repair;
    struct tally placed; /* pages that an area's first page accounts for */
    pool_off slot_pages[SLOT_PAGES];
    uint64_t unreadable;
};

static bool read_slot(const struct gathering *gathering, unsigned number, void *slot)
{
    if (number >= NAMES_AREA_SLOTS)
        return false;
    pool_off page = gathering->slot_pages[number / SLOTS_PER_PAGE];
    return page.v &&
           idle_unit(&gathering->repair->reader, off_add(page, number % SLOTS_PER_PAGE * SLOT_SIZE),
                     slot, sizeof(struct slot));
}

static bool read_name(const struct gathering *gathering, const struct slot *slot,
                      char name[static NAMES_NAME_MAX])
{
    memcpy(name, slot->text, MIN(slot->name_length, SLOT_TEXT));
    slot_no next = slot->next;
    for (size_t done = SLOT_TEXT; done < slot->name_length; done += EXTENSION_TEXT) {
        struct extension_slot extension;
        if (!read_slot(gathering, next, &extension) || extension.kind != SLOT_EXTENSION)
            return false;
        memcpy(name + done, extension.text, MIN(slot->name_length - done, EXTENSION_TEXT));
        next = extension.next;
    }
    return name_verify((struct name){name, slot->name_length}) == 0;
}

static int remember_key(struct repair *repair, uint64_t key, uint32_t directory, bool replace)
{
    struct tally_entry *known = tally_add(&repair->directory_keys, key | 1);
    if (!known)
        return -ENOMEM;
    if (replace || known->in == 0)
        known->in = directory;
    return 0;
}

static int gather_slot(struct gathering *gathering, unsigned number, bool doubtful)
{
    struct repair *repair = gathering->repair;
    struct slot slot;
    char name[NAMES_NAME_MAX];
    bool sound = read_slot(gathering, number, &slot);
    if (sound && slot.kind == SLOT_EXTENSION)
        return 0;
    sound = sound && slot.inode != 0 && slot.inode < SNODE_LIMIT;
    if (sound && (slot.kind == SLOT_HEAD || slot.kind == SLOT_INNER))
        TRY(remember_key(repair, slot.key, slot.inode, !doubtful));
    if (sound && slot.kind == SLOT_HEAD)
        return 0;
    if (!sound || !mode_has_type(DTTOIF((uint32_t)slot.type)) || slot.type > IFTODT(S_IFMT) ||
        !read_name(gathering, &slot, name)) {
        gathering->unreadable += !doubtful;
        return 0;
    }
    struct found_entry entry = {.inode = SNODE(slot.inode),
                                .key = slot.key,
                                .cookie = slot.cookie,
                                .length = slot.name_length,
                                .type = slot.type,
                                .doubtful = doubtful};
    TRY(append_text(&repair->entry_text, name, entry.length, &entry.text_at));
    return append(&repair->entries, &entry, sizeof(entry));
}

/* Gives whether the state map agrees with the area's count, as one that is partly zeroed won't. */
static bool read_states(const struct graph *reader, pool_off area,
                        uint64_t states[static STATE_WORDS])
{
    uint64_t used = 0;
    uint64_t usage;
    for (unsigned i = 0; i < STATE_WORDS; i++) {
        if (!idle_word(reader, off_add(area, AREA_STATES_AT + 8 * (uint64_t)i), &states[i]) ||
            states[i] > UINT32_MAX)
            states[i] = STATE_WORD_BAD;
        else
            used += (uint64_t)__builtin_popcountll((states[i] | states[i] >> 1) & 0x55555555);
    }
    return idle_word(reader, off_add(area, AREA_USAGE_AT), &usage) && used > 0 &&
           usage % (1U << USAGE_COUNT_BITS) == used && usage >> USAGE_COUNT_BITS < STATE_WORDS;
}

static int read_pages(struct gathering *gathering, pool_off area)
{
    const struct graph *reader = &gathering->repair->reader;
    for (unsigned i = 0; i < AREA_PAGES; i++) {
        uint64_t page;
        if (!idle_word(reader, off_add(area, AREA_PAGES_AT + 8 * (uint64_t)i), &page))
            page = 0;
        if (i < SLOT_PAGES)
            gathering->slot_pages[i] = OFF(page * POOL_PAGE);
        if (page && !tally_add(&gathering->placed, page))
            return -ENOMEM;
    }
    return 0;
}

static int gather_area(struct gathering *gathering, pool_off area)
{
    const struct graph *reader = &gathering->repair->reader;
    struct area_header header;
    uint64_t states[STATE_WORDS];
    bool counted = read_states(reader, area, states);
    if (!counted && !idle_unit(reader, area, &header, sizeof(header)))
        return 0;
    TRY(append(&gathering->repair->area_heads, &area, sizeof(area)));
    TRY(read_pages(gathering, area));
    for (unsigned slot = 0; slot < NAMES_AREA_SLOTS; slot++) {
        uint64_t word = states[slot / STATES_PER_WORD];
        bool in_use = word != STATE_WORD_BAD && word >> 2 * (slot % STATES_PER_WORD) & 3;
        bool may_be = word == STATE_WORD_BAD || (word == 0 && !counted);
        if ((in_use || may_be) && gathering->slot_pages[slot / SLOTS_PER_PAGE].v)
            TRY(gather_slot(gathering, slot, !in_use));
    }
    return 0;
}

/* Its place in its area is unknown, so only the names that end within the page can be read. */
static int gather_loose_page(struct gathering *gathering, pool_off page)
{
    for (unsigned i = 0; i < SLOT_PAGES; i++)
        gathering->slot_pages[i] = page;
    for (unsigned slot = 0; slot < SLOTS_PER_PAGE; slot++)
        TRY(gather_slot(gathering, slot, true));
    return 0;
}

static int gather_pages(struct gathering *gathering)
{
    struct repair *repair = gathering->repair;
    EACH_HEAP_PAGE (repair, at) {
        enum space_kind kind = old_page(repair, at).kind;
        if (kind == SPACE_AREA || kind == SPACE_KINDS)
            TRY(gather_area(gathering, at));
    }
    EACH_HEAP_PAGE (repair, at) {
        struct page_info info = old_page(repair, at);
        if (info.kind == SPACE_AREA && info.owner.v != 0 &&
            !tally_find(&gathering->placed, at.v / POOL_PAGE))
            TRY(gather_loose_page(gathering, at));
    }
    return 0;
}

int gather_entries(struct repair *repair)
{
    struct gathering gathering = {.repair = repair};
    int result = gather_pages(&gathering);
    tally_free(&gathering.placed);
    EACH (struct found_entry, entry, &repair->entries)
        entry->name = (const char *)repair->entry_text.items + entry->text_at;
    if (gathering.unreadable)
        note_loss(repair, "directory slots that cannot be read: %" PRIu64, gathering.unreadable);
    return result;
}

/* ---- Parents ---- */

/* Each of Newton's steps doubles the bits that are right, and an odd number starts with three. */
static uint64_t inverse_of(uint64_t odd)
{
    uint64_t inverse = odd;
    for (unsigned step = 0; step < 5; step++)
        inverse *= 2 - odd * inverse;
    return inverse;
}

/* Undoes hash_mix. */
static uint64_t unmix(uint64_t value)
{
    value = (value ^ value >> 32) * inverse_of(0xbf58476d1ce4e5b9U);
    value = (value ^ value >> 29 ^ value >> 58) * inverse_of(0x9e3779b97f4a7c15U);
    return value ^ value >> 32;
}

static bool is_parent(const struct found_entry *entry, uint64_t name_hash, uint32_t directory)
{
    uint64_t span = shard_span(SHARD_BITS_MAX);
    return directory != 0 &&
           natural_cookie(SNODE(directory), name_hash) / span == entry->cookie / span;
}

static int list_directories(const struct repair *repair, struct vec *directories)
{
    EACH (const struct found_snode, snode, &repair->snodes)
        if (!snode->has_head || found_is(snode, S_IFDIR))
            TRY(append(directories, &snode->inode.snode.id, sizeof(snode_id)));
    EACH (const struct found_entry, entry, &repair->entries)
        if (entry->type == DT_DIR && !found_snode(repair, entry->inode))
            TRY(append(directories, &entry->inode, sizeof(snode_id)));
    return append(directories, &FS_ROOT, sizeof(snode_id));
}

static int find_parent(struct repair *repair, struct found_entry *entry,
                       const struct vec *directories)
{
    uint64_t name_hash = hash_bytes(entry->name, entry->length, repair->old->pool->super.seed);
    uint64_t parent_key = unmix(entry->key) - name_hash;
    assert(child_key(parent_key, name_hash) == entry->key);
    const struct tally_entry *known = tally_find(&repair->directory_keys, parent_key | 1);
    if (known && is_parent(entry, name_hash, known->in)) {
        entry->directory = SNODE(known->in);
        return 0;
    }
    EACH (const snode_id, directory, directories) {
        if (is_parent(entry, name_hash, directory->v)) {
            entry->directory = *directory;
            return remember_key(repair, parent_key, directory->v, true);
        }
    }
    if (!entry->doubtful)
        note_loss(repair, "the entry \"%s\" is dropped, as its directory is lost",
                  ESCAPED(entry->name));
    return 0;
}

static int compare_entries(const void *left, const void *right)
{
    const struct found_entry *a = left, *b = right;
    int order = COMPARE(a->directory.v, b->directory.v);
    order = order ? order : strcmp(a->name, b->name);
    order = order ? order : COMPARE(a->doubtful, b->doubtful);
    return order ? order : COMPARE(a->inode.v, b->inode.v);
}

/* A move between areas leaves copies behind, and a name that is certain outranks any other. */
static void drop_repeats(struct vec *entries)
{
    struct found_entry *items = entries->items;
    size_t count = 0;
    for (size_t i = 0; i < entries->count; i++) {
        const struct found_entry *last = count ? &items[count - 1] : NULL;
        bool repeats = last && last->directory.v == items[i].directory.v &&
                       strcmp(last->name, items[i].name) == 0 &&
                       (!last->doubtful || last->inode.v == items[i].inode.v);
        if (items[i].directory.v != 0 && !repeats)
            items[count++] = items[i];
    }
    entries->count = count;
}

int find_parents(struct repair *repair)
{
    struct vec directories = {0};
    int result = list_directories(repair, &directories);
    EACH (struct found_entry, entry, &repair->entries)
        if (result == 0)
            result = find_parent(repair, entry, &directories);
    vec_free(&directories);
    sort(&repair->entries, sizeof(struct found_entry), compare_entries);
    drop_repeats(&repair->entries);
    return result;
}
