/* The `space` view, from one pass over the allocator's map. */
#include <stdlib.h>

#include "dump_private.h"

#define MAP_CELLS_MAX 1024
#define MAP_LINE_CELLS 64
#define RUN_ORDERS 33 /* a run is at most 2^32 pages */
#define CHUNK_PAGES (POOL_CHUNK / POOL_PAGE)

/* The classes are the kinds of space, where SPACE_SLAB is what no object uses of its pages. */
enum {
    CLASS_UNREADABLE = SPACE_KINDS,
    CLASSES
};

const char *space_class_name(enum space_kind kind)
{
    static const char *const names[CLASSES] = {
        [SPACE_FREE] = "free",
        [SPACE_SYSTEM] = "system",
        [SPACE_SLAB] = "slab_slack",
        [SPACE_SNODES] = "snodes",
        [SPACE_EDGES] = "edges",
        [SPACE_NODE] = "nodes",
        [SPACE_NODE_BODY] = "node_bodies",
        [SPACE_AREA] = "areas",
        [SPACE_PAGE_TABLE] = "page_tables",
        [SPACE_DATA] = "data",
        [SPACE_DIRECT] = "direct",
        [SPACE_WIPE] = "wiping",
        [CLASS_UNREADABLE] = "unreadable",
    };
    return (unsigned)kind < CLASSES && names[kind] ? names[kind] : "unknown";
}

struct cell {
    uint64_t data, metadata, free, free_scattered, unreadable;
};

struct survey {
    uint64_t size;
    uint64_t cell_size;
    uint64_t classes[CLASSES];
    struct cell cells[MAP_CELLS_MAX];
    struct {
        uint64_t runs, bytes;
    } orders[RUN_ORDERS];
    uint64_t run_pages; /* of the free run that is being measured */
    uint64_t runs, largest_run, scattered;
};

static void end_run(struct survey *survey)
{
    if (survey->run_pages == 0)
        return;
    int order = 63 - __builtin_clzll(survey->run_pages);
    survey->orders[order].runs++;
    survey->orders[order].bytes += survey->run_pages * POOL_PAGE;
    survey->runs++;
    survey->largest_run = MAX(survey->largest_run, survey->run_pages * POOL_PAGE);
    survey->run_pages = 0;
}

static void count_page(struct survey *survey, struct cell *cell, const struct page_info *page)
{
    uint64_t in_objects = 0;
    if (page->kind == SPACE_SLAB && page->object_kind < SPACE_KINDS) {
        in_objects = (uint64_t)__builtin_popcountll(page->objects) * page->object_size;
        in_objects = MIN(in_objects, POOL_PAGE);
        survey->classes[page->object_kind] += in_objects;
    }
    survey->classes[page->kind] += POOL_PAGE - in_objects;

    if (page->kind == SPACE_FREE) {
        cell->free += POOL_PAGE;
        survey->run_pages++;
        return;
    }
    end_run(survey);
    if (page->kind == SPACE_DATA)
        cell->data += POOL_PAGE;
    else if ((unsigned)page->kind == CLASS_UNREADABLE)
        cell->unreadable += POOL_PAGE;
    else
        cell->metadata += POOL_PAGE;
}

static void survey_chunk(struct dump *dump, struct survey *survey, uint64_t start)
{
    uint64_t free_before = survey->classes[SPACE_FREE];
    uint64_t unreadable_before = survey->classes[CLASS_UNREADABLE];
    bool is_free[CHUNK_PAGES];

    for (uint64_t i = 0; i < CHUNK_PAGES; i++) {
        uint64_t at = start + i * POOL_PAGE;
        struct page_info page;
        if (alloc_page_info(dump->fs->store.alloc, OFF(at), &page) < 0 || page.kind >= SPACE_KINDS)
            page.kind = (enum space_kind)CLASS_UNREADABLE;
        count_page(survey, &survey->cells[at / survey->cell_size], &page);
        is_free[i] = page.kind == SPACE_FREE;
    }
    if (survey->classes[CLASS_UNREADABLE] > unreadable_before)
        dump_readable(dump, -EIO, "the page map of the chunk at offset %" PRIu64, start);

    uint64_t free_here = survey->classes[SPACE_FREE] - free_before;
    if (free_here == POOL_CHUNK)
        return;
    survey->scattered += free_here;
    for (uint64_t i = 0; i < CHUNK_PAGES; i++)
        if (is_free[i])
            survey->cells[(start + i * POOL_PAGE) / survey->cell_size].free_scattered += POOL_PAGE;
}

static void show_classes(struct sheet *sheet, const struct survey *survey)
{
    static const struct column columns[] = {{"class", -12}, {"bytes", 10}, {"share", 6}, {0}};
    sheet_table(sheet, "classes", columns);
    for (unsigned class = 0; class < CLASSES; class ++) {
        char share[16];
        (void)snprintf(share, sizeof(share), "%.1f%%",
                       100.0 * (double)survey->classes[class] / (double)survey->size);
        sheet_row(sheet);
        sheet_word(sheet, "class", space_class_name(class));
        sheet_size(sheet, "bytes", survey->classes[class]);
        if (!sheet->json)
            sheet_word(sheet, "share", share);
        sheet_row_end(sheet);
    }
    sheet_table_end(sheet);
}

static void show_fragmentation(struct sheet *sheet, const struct survey *survey)
{
    static const struct column columns[] = {{"at_least", 10}, {"runs", 9}, {"bytes", 10}, {0}};

    sheet_group(sheet, "fragmentation");
    sheet_size(sheet, "free", survey->classes[SPACE_FREE]);
    sheet_size(sheet, "free_scattered", survey->scattered);
    sheet_number(sheet, "free_runs", survey->runs);
    sheet_size(sheet, "largest_free_run", survey->largest_run);
    sheet_group_end(sheet);

    sheet_table(sheet, "free_runs", columns);
    for (unsigned order = 0; order < RUN_ORDERS; order++) {
        if (survey->orders[order].runs == 0)
            continue;
        sheet_row(sheet);
        sheet_size(sheet, "at_least", POOL_PAGE << order);
        sheet_number(sheet, "runs", survey->orders[order].runs);
        sheet_size(sheet, "bytes", survey->orders[order].bytes);
        sheet_row_end(sheet);
    }
    sheet_table_end(sheet);
}

static void show_map(struct sheet *sheet, const struct survey *survey)
{
    sheet_table(sheet, "map", NULL);
    for (uint64_t at = 0; at < survey->size; at += survey->cell_size) {
        const struct cell *cell = &survey->cells[at / survey->cell_size];
        sheet_row(sheet);
        sheet_number(sheet, "offset", at);
        sheet_number(sheet, "size", MIN(survey->cell_size, survey->size - at));
        sheet_number(sheet, "data", cell->data);
        sheet_number(sheet, "metadata", cell->metadata);
        sheet_number(sheet, "free", cell->free);
        sheet_number(sheet, "free_scattered", cell->free_scattered);
        sheet_number(sheet, "unreadable", cell->unreadable);
        sheet_row_end(sheet);
    }
    sheet_table_end(sheet);
}

static int cell_letter(const struct cell *cell)
{
    if (cell->unreadable)
        return '!';
    if (cell->data + cell->metadata == 0)
        return cell->free_scattered ? ':' : '.';
    return (cell->data >= cell->metadata ? "Dd" : "Mm")[cell->free > 0];
}

static void draw_map(FILE *out, const struct survey *survey)
{
    (void)fprintf(out,
                  "\nmap, %s to a cell\n"
                  "  D data, M metadata, d and m partly free, : scattered free, . free, ! damaged",
                  SIZE_TEXT(survey->cell_size));
    for (uint64_t cell = 0; cell * survey->cell_size < survey->size; cell++) {
        if (cell % MAP_LINE_CELLS == 0)
            (void)fprintf(out, "\n  %10s  ", SIZE_TEXT(cell * survey->cell_size));
        (void)putc(cell_letter(&survey->cells[cell]), out);
    }
    (void)putc('\n', out);
}

static int take_survey(struct dump *dump, struct survey *survey)
{
    survey->size = pool_size(dump->fs->store.pool);
    survey->cell_size = POOL_PAGE;
    while (survey->cell_size * MAP_CELLS_MAX < survey->size)
        survey->cell_size *= 2;
    for (uint64_t at = 0; at < survey->size; at += POOL_CHUNK) {
        TRY(dump_progress(dump, at, survey->size));
        survey_chunk(dump, survey, at);
    }
    end_run(survey);
    return 0;
}

int view_space(struct dump *dump)
{
    struct survey *survey = calloc(1, sizeof(*survey));
    if (!survey)
        return -ENOMEM;
    int result = take_survey(dump, survey);
    if (result == 0) {
        show_classes(&dump->sheet, survey);
        show_fragmentation(&dump->sheet, survey);
        if (dump->sheet.json)
            show_map(&dump->sheet, survey);
        else
            draw_map(dump->sheet.out, survey);
    }
    free(survey);
    return result;
}
