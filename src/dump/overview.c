/* The `overview` view, and the page that draws it. Its size does not grow with the files' number.
 */
#include "dump_pax.h"
#include "dump_private.h"

/* A directory is listed if it holds this share of the entries or of the bytes, or begins an area.
 */
#define SHARE 2000
#define DEPTH_MAX 32
/* Once this many are listed, small ones no longer are, whatever they begin. */
#define SMALL_ROWS_MAX 4000

#define DATA_MARK "@PAGE_DATA@"
#define PAGE_SIGNATURE "<!DOCTYPE html>\n<!-- Written by adapt-dump"

static const char page[] =
#include "page.inc"
    ;

struct tally {
    uint64_t entries;
    uint64_t bytes;
    area_id area;
    bool listed_below;
};

struct folding {
    struct dump *dump;
    uint64_t least_entries;
    uint64_t least_bytes;
    uint64_t rows;
    struct tally open[DEPTH_MAX + 1]; /* of the directories that the walk is inside */
};

static int count_entry(void *context, const struct walk_entry *entry)
{
    struct folding *folding = context;
    struct dump *dump = folding->dump;

    if (entry->depth > 0) {
        struct tally *parent = &folding->open[MIN(entry->depth - 1, DEPTH_MAX)];
        parent->entries++;
        if (!entry->is_directory)
            parent->bytes += entry->attr->blocks * 512 / MAX(entry->attr->links, 1);
    }
    if (entry->is_directory && entry->depth <= DEPTH_MAX) {
        struct tally *own = &folding->open[entry->depth];
        *own = (struct tally){0};
        if (DUMP_READ(dump, tx, names_area_of(dump->fs->names, tx, entry->inode, &own->area)) < 0)
            own->area.v = 0;
    }
    return 0;
}

static void show_directory(struct sheet *sheet, const struct walk_entry *entry,
                           const struct tally *tally)
{
    sheet_row(sheet);
    sheet_number(sheet, "inode", entry->inode.v);
    sheet_id(sheet, "parent", entry->parent.v);
    sheet_id(sheet, "area", tally->area.v);
    sheet_number(sheet, "entries", tally->entries);
    sheet_size(sheet, "bytes", tally->bytes);
    sheet_bytes(sheet, "name", entry->name.bytes, entry->name.length);
    sheet_row_end(sheet);
}

static int fold_directory(void *context, const struct walk_entry *entry)
{
    struct folding *folding = context;
    if (entry->depth > DEPTH_MAX)
        return 0;
    const struct tally *own = &folding->open[entry->depth];
    if (entry->depth > 0) {
        struct tally *parent = &folding->open[entry->depth - 1];
        parent->entries += own->entries;
        parent->bytes += own->bytes;
        bool large = own->entries >= folding->least_entries || own->bytes >= folding->least_bytes;
        bool begins_area = own->area.v != parent->area.v && folding->rows < SMALL_ROWS_MAX;
        if (!large && !begins_area && !own->listed_below)
            return 0;
        parent->listed_below = true;
    }
    folding->rows++;
    show_directory(&folding->dump->sheet, entry, own);
    return 0;
}

static int show_directories(struct dump *dump)
{
    static const struct column columns[] = {
        {"inode", 8}, {"parent", 8}, {"area", 8}, {"entries", 9}, {"bytes", 10}, {"name", 0}, {0},
    };
    struct alloc_usage usage;
    uint64_t snodes = dump_count_snodes(dump);

    alloc_usage(dump->fs->store.alloc, &usage);
    if (snodes == 0)
        snodes = (usage.total - usage.free) / SNODE_SIZE;
    struct folding folding = {
        .dump = dump,
        .least_entries = snodes / SHARE,
        .least_bytes = (usage.total - usage.free) / SHARE + 1,
    };
    sheet_table(&dump->sheet, "directories", columns);
    TRY(dump_walk_all(
        dump,
        &(struct walker){.context = &folding, .enter = count_entry, .leave = fold_directory}));
    sheet_table_end(&dump->sheet);
    return 0;
}

int view_overview(struct dump *dump)
{
    TRY(view_summary(dump));
    TRY(view_space(dump));
    /* The areas come before the walk, whose reads would warm them. */
    TRY(view_areas(dump));
    return show_directories(dump);
}

void dump_page_head(FILE *out)
{
    (void)fwrite(page, 1, (size_t)(strstr(page, DATA_MARK) - page), out);
}

void dump_page_tail(FILE *out)
{
    (void)fputs(strstr(page, DATA_MARK) + strlen(DATA_MARK), out);
}

static bool starts_with(const void *bytes, size_t length, const char *prefix)
{
    return length >= strlen(prefix) && memcmp(bytes, prefix, strlen(prefix)) == 0;
}

bool dump_is_own_output(const void *start, size_t length)
{
    return starts_with(start, length, PAGE_SIGNATURE) || starts_with(start, length, PAX_SIGNATURE);
}
