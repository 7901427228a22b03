/* Moves as transactions of their own: those that SANS chose, and arbitrary ones for tests. */
#include <stdlib.h>

#include "graph.h"
#include "sans.h"

#define RESTLESS_MOVES 4

/* Gives 0 if the number is no longer a directory's. */
static int reopen(struct names *names, struct tx *tx, struct home_name name, struct spot *home)
{
    pool_off at;
    int result = snode_locate(names->graph, tx, name.directory, &at);
    if (result >= 0)
        result = home_open(names, tx, name.directory, name.cookie, home);
    if (result == -ESTALE || result == -ENOENT)
        return 0;
    return result < 0 ? result : 1;
}

static int move_in(struct names *names, struct tx *tx, enum names_move move, struct home_name name,
                   unsigned ceiling)
{
    struct spot home;
    int found = reopen(names, tx, name, &home);
    if (found <= 0)
        return found;
    bool inner = home.record.kind == SLOT_INNER;
    switch (move) {
    case MOVE_POSITIVE_SPLIT:
        return inner ? move_split(&home, move) : 0;
    case MOVE_NEGATIVE_SPLIT:
        return inner ? move_split(&home, move) : move_spread(&home);
    case MOVE_MERGE:
        return inner ? 0 : move_merge(&home, ceiling);
    case MOVE_INHERIT:
        return inner ? move_inherit(&home, ceiling) : 0;
    default:
        return -EINVAL;
    }
}

int sans_move(struct names *names, enum names_move move, struct home_name home, unsigned ceiling)
{
    int result = TX_WRITE(names->store->journal, tx, move_in(names, tx, move, home, ceiling));
    return result == -ENOSPC ? 0 : result; /* a full pool keeps the borders that it has */
}

int names_move(struct names *names, enum names_move move, snode_id directory)
{
    return sans_move(names, move, (struct home_name){directory, 0}, names->options.area_slots);
}

static int record_heat_in(struct names *names, struct tx *tx, struct home_name name,
                          enum names_heat heat)
{
    struct spot home;
    int found = reopen(names, tx, name, &home);
    return found <= 0 ? found : area_set_state(&home.area, home.slot, heat);
}

int sans_record_heat(struct names *names, struct home_name home, enum names_heat heat)
{
    return TX_WRITE(names->store->journal, tx, record_heat_in(names, tx, home, heat));
}

static int pick_home(struct names *names, struct tx *tx, uint64_t chance, struct census *census,
                     struct home_name *out)
{
    uint32_t areas;
    struct area area;
    struct slot record;
    TRY(names_area_count(names, tx, &areas));
    TRY(table_open_area(names, tx, (uint32_t)chance % MAX(areas, 1), &area));
    TRY(census_take(&area, false, census));
    for (unsigned i = 0; i < census->end; i++) {
        slot_no slot = (slot_no)(((chance >> 32) + i) % census->end);
        if (census->slots[slot].kind != SLOT_HEAD && census->slots[slot].kind != SLOT_INNER)
            continue;
        TRY(slot_load(&area, slot, &record));
        *out = (struct home_name){SNODE(record.inode), record.cookie};
        return record.kind;
    }
    return area_damage(&area, "it has no head");
}

static int restless_move(struct names *names, struct census *census)
{
    struct home_name home;
    uint64_t chance = hash_mix(++names->chance);
    int kind = TX_READ(names->store->journal, tx, pick_home(names, tx, chance, census, &home));
    TRY(kind);
    /* Merges must outnumber splits, or the tree would crumble into areas of one entry. */
    unsigned choice = (unsigned)(hash_mix(chance) % 4);
    enum names_move move = choice == 0 ? MOVE_NEGATIVE_SPLIT : MOVE_MERGE;
    if (kind == SLOT_INNER && choice > 0)
        move = choice == 1 ? MOVE_POSITIVE_SPLIT : MOVE_INHERIT;
    int moved = sans_move(names, move, home, names->options.area_slots);
    if (moved == 0 && kind == SLOT_INNER) /* below the top, there is nothing to inherit */
        return sans_move(names, MOVE_POSITIVE_SPLIT, home, names->options.area_slots);
    return moved;
}

int sans_restless_pass(struct names *names)
{
    struct census *census = malloc(sizeof(*census));
    int moves = census ? 0 : -ENOMEM;
    for (unsigned i = 0; moves >= 0 && i < RESTLESS_MOVES; i++) {
        int result = restless_move(names, census);
        moves = result < 0 ? result : moves + result;
    }
    free(census);
    return moves;
}
