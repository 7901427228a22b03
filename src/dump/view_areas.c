/* The `areas` view: the AFND areas, and the latest moves of their borders. */
#include <unistd.h>

#include "dump_private.h"

enum visibility {
    HIDDEN,
    NAMELESS,
    NAMED
};

/* A row about a directory tells its size and activity, so it is for those who may list it. */
static enum visibility find_path(struct dump *dump, snode_id directory, struct vec *path)
{
    if (dump_directory_path(dump, directory, path) < 0)
        return dump_may_see_all(dump) ? NAMELESS : HIDDEN;
    return dump_may(dump, directory, R_OK | X_OK) ? NAMED : HIDDEN;
}

static void end_row(struct sheet *sheet, enum visibility visibility, const struct vec *path)
{
    if (visibility == NAMED)
        sheet_bytes(sheet, "path", path->items, path->count);
    else
        sheet_null(sheet, "path");
    sheet_row_end(sheet);
}

/* The first bits of the cookies that an area holds, such as "01*"; NULL if it holds them all. */
static const char *shard_text(char out[static 66], const struct names_area *area)
{
    unsigned bits = MIN(area->shard_bits, 64);
    for (unsigned i = 0; i < bits; i++)
        out[i] = area->shard >> (bits - 1 - i) & 1 ? '1' : '0';
    memcpy(out + bits, "*", 2);
    return bits ? out : NULL;
}

static void show_area(struct dump *dump, const struct names_area *area, struct vec *path)
{
    struct sheet *sheet = &dump->sheet;
    enum visibility visibility = find_path(dump, area->root, path);
    if (visibility == HIDDEN)
        return;
    if (area->damaged_slots)
        report_problem(&dump->report, "area %" PRIu32 " has %u damaged slots", area->id.v,
                       area->damaged_slots);
    sheet_row(sheet);
    sheet_number(sheet, "area", area->id.v);
    sheet_id(sheet, "parent", area->parent.v);
    sheet_number(sheet, "root", area->root.v);
    sheet_word(sheet, "shard", shard_text((char[66]){0}, area));
    sheet_number(sheet, "slots", NAMES_AREA_SLOTS);
    sheet_number(sheet, "slots_used", area->slots);
    sheet_number(sheet, "warm_slots", area->warm_slots);
    sheet_number(sheet, "hot_slots", area->hot_slots);
    sheet_number(sheet, "directories", area->directories);
    sheet_number(sheet, "files", area->files);
    sheet_size(sheet, "bytes", area->pages * POOL_PAGE);
    sheet_word(sheet, "state",
               area->heat == HEAT_HOT    ? "hot"
               : area->heat == HEAT_WARM ? "warm"
                                         : "cold");
    sheet_number(sheet, "reads", area->reads);
    sheet_number(sheet, "writes", area->writes);
    end_row(sheet, visibility, path);
}

static int show_areas(struct dump *dump, struct vec *path)
{
    static const struct column columns[] = {
        {"area", 8},  {"parent", 8}, {"root", 8},  {"shard", -9}, {"slots_used", 4}, {"files", 4},
        {"bytes", 9}, {"state", -4}, {"reads", 7}, {"writes", 7}, {"path", 0},       {0},
    };
    struct names *names = dump->fs->names;
    uint32_t count;

    if (!dump_readable(dump, DUMP_READ(dump, tx, names_area_count(names, tx, &count)),
                       "the area table"))
        count = 0;
    sheet_table(&dump->sheet, "areas", columns);
    for (uint32_t index = 0; index < count; index++) {
        struct names_area area;
        TRY(dump_progress(dump, index, count));
        if (dump_readable(dump, DUMP_READ(dump, tx, names_area_at(names, tx, index, &area)),
                          "the area at index %" PRIu32, index))
            show_area(dump, &area, path);
    }
    sheet_table_end(&dump->sheet);
    return 0;
}

static const char *move_name(enum names_move move)
{
    static const char *const names[MOVE_KINDS] = {
        [MOVE_POSITIVE_SPLIT] = "positive_split",
        [MOVE_NEGATIVE_SPLIT] = "negative_split",
        [MOVE_MERGE] = "merge",
        [MOVE_INHERIT] = "inherit",
    };
    return move < MOVE_KINDS && names[move] ? names[move] : "unknown";
}

static void show_moves(struct dump *dump, struct vec *path)
{
    static const struct column columns[] = {
        {"time", -20}, {"kind", -14}, {"from_area", 8}, {"to_area", 8}, {"entries", 4},
        {"path", 0},   {0},
    };
    struct sheet *sheet = &dump->sheet;
    struct names_past_move moves[NAMES_HISTORY];
    int count = DUMP_READ(dump, tx, names_history(dump->fs->names, tx, moves));

    dump_readable(dump, count, "the history of moves");
    sheet_table(sheet, "moves", columns);
    for (int i = 0; i < count; i++) {
        enum visibility visibility = find_path(dump, moves[i].directory, path);
        if (visibility == HIDDEN)
            continue;
        sheet_row(sheet);
        sheet_time(sheet, "time", moves[i].time, 0);
        sheet_word(sheet, "kind", move_name(moves[i].move));
        sheet_number(sheet, "directory", moves[i].directory.v);
        sheet_id(sheet, "from_area", moves[i].from.v);
        sheet_id(sheet, "to_area", moves[i].to.v);
        sheet_number(sheet, "entries", moves[i].entries);
        end_row(sheet, visibility, path);
    }
    sheet_table_end(sheet);
}

int view_areas(struct dump *dump)
{
    struct vec path = {0};
    int result = show_areas(dump, &path);
    if (result == 0)
        show_moves(dump, &path);
    vec_free(&path);
    return result;
}
