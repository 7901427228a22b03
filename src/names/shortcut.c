/*
 * The index's short cuts: for an area's root, the path that leads to it from the root above. Each
 * is what one probe found, with the version that its area's key had then. While that version
 * stands the probe would find the same, so a short cut is exact and no commit has to drop it.
 */
#include "names_tree.h"

/* The words are read and written one by one, inside a sequence lock that nobody waits for. */
struct shortcut_cell {
    uint64_t sequence;
    uint64_t words[sizeof(struct shortcut) / 8];
};
static_assert(sizeof(struct shortcut_cell) == 4 * POOL_LINE, "a cell is whole lines");

#define FIXED_WORDS (offsetof(struct shortcut, path) / 8)

union shortcut_copy {
    struct shortcut shortcut;
    uint64_t words[sizeof(struct shortcut) / 8];
};

static size_t words_for(size_t path_length)
{
    return FIXED_WORDS + divide_up(path_length, 8);
}

static struct shortcut_cell *cell_for(const struct names *names, uint64_t key)
{
    return (struct shortcut_cell *)names->shortcuts + (key >> 32) % SHORTCUTS;
}

/* A spread directory's own gate is guarded by its map's key, so that version counts too. */
static int current_version(struct tx *tx, const struct shortcut *shortcut, uint64_t *version)
{
    uint32_t area_version;
    uint32_t map_version = 0;
    TRY(tx_watch_version(tx, KEY_AREA, shortcut->area.v, &area_version));
    if (shortcut->origin_is_spread)
        TRY(tx_watch_version(tx, KEY_AREA, map_key(shortcut->origin), &map_version));
    *version = (uint64_t)map_version << 32 | area_version;
    return 0;
}

int shortcut_take(struct names *names, struct tx *tx, uint64_t key, snode_id origin,
                  struct name path, struct names_reach *reach)
{
    const struct shortcut_cell *cell = cell_for(names, key);
    union shortcut_copy copy;
    const struct shortcut *found = &copy.shortcut;
    if (path.length > SHORTCUT_PATH_MAX)
        return 0;
    uint64_t sequence = __atomic_load_n(&cell->sequence, __ATOMIC_ACQUIRE);
    for (size_t i = 0; i < FIXED_WORDS; i++)
        copy.words[i] = __atomic_load_n(&cell->words[i], __ATOMIC_ACQUIRE);
    if (found->origin.v != origin.v || found->length != path.length)
        return 0;
    for (size_t i = FIXED_WORDS; i < words_for(path.length); i++)
        copy.words[i] = __atomic_load_n(&cell->words[i], __ATOMIC_ACQUIRE);
    if (sequence % 2 || PEEK(cell->sequence) != sequence ||
        memcmp(found->path, path.bytes, path.length) != 0)
        return 0;

    uint64_t version;
    TRY(current_version(tx, found, &version));
    if (version != found->version)
        return 0;
    reach->entry = (struct names_entry){found->root, DT_DIR};
    reach->parent = found->parent;
    reach->gate = gate_combine(reach->gate, found->gate);
    return 1;
}

int shortcut_learn(struct names *names, struct tx *tx, uint64_t key, const struct shortcut *fixed,
                   struct name path)
{
    struct shortcut_cell *cell = cell_for(names, key);
    union shortcut_copy copy = {0};
    if (path.length > SHORTCUT_PATH_MAX)
        return 0;
    memcpy(&copy, fixed, FIXED_WORDS * 8);
    memcpy(copy.shortcut.path, path.bytes, path.length);
    copy.shortcut.length = (uint16_t)path.length;
    TRY(current_version(tx, fixed, &copy.shortcut.version));
    TRY(tx_validate(tx));

    uint64_t sequence = PEEK(cell->sequence) & ~(uint64_t)1;
    if (!__atomic_compare_exchange_n(&cell->sequence, &sequence, sequence + 1, false,
                                     __ATOMIC_ACQUIRE, __ATOMIC_RELAXED))
        return 0;
    for (size_t i = 0; i < words_for(path.length); i++)
        __atomic_store_n(&cell->words[i], copy.words[i], __ATOMIC_RELEASE);
    __atomic_store_n(&cell->sequence, sequence + 2, __ATOMIC_RELEASE);
    return 0;
}
