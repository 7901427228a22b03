/* The negative split: what a full area gives up. */
#include <stdlib.h>

#include "names_tree.h"

/* A directory with less than this share of the area would start one that is mostly overhead. */
#define SMALLEST_SHARE 8

static unsigned weight(const struct census_slot *slot)
{
    return (unsigned)slot->own + slot->below;
}

/* The large inner directory that parts the area most evenly, or SLOT_NONE. */
static slot_no choose_directory(const struct census *census)
{
    slot_no best = SLOT_NONE;
    unsigned best_share = 0;
    for (unsigned slot = 0; slot < census->end; slot++) {
        unsigned below = census->slots[slot].below;
        unsigned share = MIN(below, census->used - below);
        if (census->slots[slot].kind == SLOT_INNER && below >= census->used / SMALLEST_SHARE &&
            share > best_share) {
            best = (slot_no)slot;
            best_share = share;
        }
    }
    return best;
}

static slot_no heaviest_head(const struct census *census)
{
    slot_no best = SLOT_NONE;
    for (unsigned slot = 0; slot < census->end; slot++)
        if (census->slots[slot].kind == SLOT_HEAD &&
            (best == SLOT_NONE || census->slots[slot].below > census->slots[best].below))
            best = (slot_no)slot;
    return best;
}

/* Only the multi-level baseline puts several heads in one area. The youngest leave together. */
static int evict_heads(const struct area *area, const struct census *census, slot_no staying)
{
    struct area target = {0};
    snode_id first = SNODE(0);
    unsigned freed = 0;
    size_t entries = 0;
    for (unsigned slot = census->end; slot-- > 0 && freed < census->used / 2;) {
        struct spot head;
        if (census->slots[slot].kind != SLOT_HEAD || slot == staying)
            continue;
        TRY(spot_load(area, (slot_no)slot, &head));
        if (head.record.shard_bits)
            TRY(home_lock_map(&head));
        int moved = move_head(&head, &target);
        TRY(moved);
        entries += (size_t)moved;
        freed += weight(&census->slots[slot]);
        first = first.v ? first : spot_inode(&head);
    }
    return history_add(area, &target, MOVE_NEGATIVE_SPLIT, first, entries);
}

static int relieve(const struct area *area, struct census *census)
{
    struct spot spot;
    TRY(census_take(area, false, census));
    slot_no slot = choose_directory(census);
    if (slot != SLOT_NONE) {
        TRY(spot_load(area, slot, &spot));
        return move_split(&spot, MOVE_NEGATIVE_SPLIT);
    }
    slot = heaviest_head(census);
    TRY(spot_load(area, slot, &spot));
    if (census->heads > 1 && weight(&census->slots[slot]) <= census->used * 3 / 4)
        return evict_heads(area, census, slot);
    int moved = move_spread(&spot);
    return moved == 0 ? -ENOSPC : moved;
}

int room_make(const struct spot *home)
{
    struct census *census = malloc(sizeof(*census));
    int result = census ? relieve(&home->area, census) : -ENOMEM;
    free(census);
    return result;
}
