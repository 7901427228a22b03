/*
 * Finding the pages of files. A file's own map and the allocator's each say who owns a page. Where
 * they agree the page is safe from any other claim, and where the file's map is damaged, the
 * allocator's still saves the pages.
 */
#include "data_private.h"
#include "repair_private.h"

struct survey {
    struct repair *repair;
    struct found_snode *file; /* in hand */
    struct file_map map;
    uint64_t pages; /* that its map has been seen to hold */
    struct tally tables;
    struct vec disputed; /* struct found_run */
};

static int keep_run(struct repair *repair, snode_id file, struct data_run run)
{
    struct found_run *last =
        repair->runs.count ? (struct found_run *)repair->runs.items + repair->runs.count - 1 : NULL;
    if (last && last->file.v == file.v && run_continues(&last->run, &run)) {
        last->run.pages += run.pages;
        return 0;
    }
    return append(&repair->runs, &(struct found_run){file, run}, sizeof(struct found_run));
}

static bool claim_run(struct repair *repair, snode_id file, const struct data_run *run)
{
    return audit_extent(repair->claims, (struct extent){run->at, (uint32_t)run->pages}, SPACE_DATA,
                        file);
}

static bool is_claimed(const struct repair *repair, pool_off at)
{
    struct page_info info;
    audit_page_info(repair->claims, at, &info);
    return info.kind != SPACE_FREE;
}

static bool allocator_agrees(const struct repair *repair, snode_id file, const struct data_run *run)
{
    for (uint64_t page = 0; page < run->pages; page++) {
        struct page_info info;
        if (alloc_page_info(repair->old->alloc, off_add(run->at, page * POOL_PAGE), &info) < 0 ||
            info.kind != SPACE_DATA || info.owner.v != file.v)
            return false;
    }
    return true;
}

static int take_part(struct survey *survey, const struct data_run *run, uint64_t first,
                     uint64_t end)
{
    struct repair *repair = survey->repair;
    snode_id file = found_id(survey->file);
    if (MAX(first, run->page) >= MIN(end, run_end(run)))
        return 0;
    struct found_run found = {file, run_clip(run, first, end)};
    if (allocator_agrees(repair, file, &found.run) && claim_run(repair, file, &found.run))
        return keep_run(repair, file, found.run);
    return append(&survey->disputed, &found, sizeof(found));
}

/* Leaves out what a truncation or a punch had given up. */
static int take_run(struct survey *survey, const struct data_run *run)
{
    const struct file_map *map = &survey->map;
    uint64_t end = run->state == DATA_WRITTEN ? divide_up(map->size, POOL_PAGE) : DATA_PAGES_MAX;
    survey->pages += run->pages;
    if (!(map->flags & MAP_HAS_DEAD) || map->dead_first > map->dead_last)
        return take_part(survey, run, 0, end);
    TRY(take_part(survey, run, 0, MIN(end, map->dead_first)));
    return take_part(survey, run, (uint64_t)map->dead_last + 1, end);
}

/* Its words vouch for themselves, so only a sound head that says otherwise disowns a table. */
static bool belongs_elsewhere(const struct survey *survey, const struct table *table)
{
    struct table_head head;
    return idle_unit(&survey->repair->reader, table->at, &head, sizeof(head)) &&
           (head.owner != found_id(survey->file).v || head.level != table->level ||
            head.first_page != table->first_page);
}

// NOLINTNEXTLINE(misc-no-recursion): each table is a level below its parent.
static int take_table(struct survey *survey, const struct table *table)
{
    if (tally_find(&survey->tables, table->at.v))
        return 0;
    if (!tally_add(&survey->tables, table->at.v))
        return -ENOMEM;
    for (unsigned slot = 0; slot < TABLE_SLOTS; slot++) {
        struct entry entry;
        if (TX_READ(survey->repair->old->journal, tx, table_load_entry(tx, table, slot, &entry)) <
            0)
            continue;
        if (entry.child.at.v && !belongs_elsewhere(survey, &entry.child))
            TRY(take_table(survey, &entry.child));
        else if (!entry.child.at.v && entry.run.state != DATA_HOLE)
            TRY(take_run(survey, &entry.run));
    }
    return 0;
}

static int take_inline_extents(struct survey *survey)
{
    uint64_t next_page = 0;
    for (unsigned i = 0; i < MAP_INLINE_EXTENTS; i++) {
        struct data_run run = map_inline_run(&survey->map, i);
        if (run.pages == 0 || run.page < next_page ||
            !run_is_placed(survey->repair->old->pool, &run))
            continue;
        next_page = run_end(&run);
        TRY(take_run(survey, &run));
    }
    return 0;
}

static int take_file(struct survey *survey, struct found_snode *file)
{
    struct file_map *map = &survey->map;
    survey->file = file;
    survey->pages = 0;
    if (!idle_unit(&survey->repair->reader, off_add(file->inode.snode.at, SNODE_DATA_AT), map,
                   sizeof(*map)))
        return 0;
    file->size = map->size = MIN(map->size, DATA_SIZE_MAX);
    struct table root = table_root(map);
    if (map->levels == 0)
        TRY(take_inline_extents(survey));
    else if (map->levels <= TABLE_LEVELS_MAX && map->root >= POOL_LANES_AT &&
             map->root % POOL_LINE == 0)
        TRY(take_table(survey, &root));
    if (survey->pages < map->pages) {
        file->map_is_bad = true;
        file->losses |= LOST_PAGES;
    }
    return 0;
}

/* A file gets a page that nobody else has kept, unless that would show it metadata. */
static int settle_dispute(struct repair *repair, const struct found_run *found)
{
    for (uint64_t page = found->run.page; page < run_end(&found->run); page++) {
        struct data_run one = run_clip(&found->run, page, page + 1);
        struct page_info info;
        bool may_be_data = alloc_page_info(repair->old->alloc, one.at, &info) < 0 ||
                           info.kind == SPACE_FREE || info.kind >= SPACE_DATA;
        if (may_be_data && !is_claimed(repair, one.at) && claim_run(repair, found->file, &one))
            TRY(keep_run(repair, found->file, one));
        else
            found_snode(repair, found->file)->losses |= LOST_PAGES;
    }
    return 0;
}

/* ---- Pages that only the allocator knows ---- */

static int make_refuge(struct repair *repair, snode_id owner, uint32_t *refuge_id)
{
    struct found_snode *refuge;
    /* Its number is spoken for, so that the refuge is not taken for it. */
    if (!found_snode_add(repair, owner))
        return -ENOMEM;
    TRY(found_snode_invent(repair, S_IFREG, &refuge));
    struct found_snode *lost = found_snode(repair, owner);
    lost->losses |= LOST_PAGES;
    refuge->losses = LOST_MAP;
    refuge->pages_of = owner;
    refuge->inode.snode.head.flags = lost->inode.snode.head.flags & SNODE_WIPE;
    *refuge_id = found_id(refuge).v;
    return 0;
}

static int rescue_page(struct repair *repair, pool_off at, struct tally *refuges)
{
    struct page_info info;
    if (alloc_page_info(repair->old->alloc, at, &info) < 0 || info.kind != SPACE_DATA ||
        info.owner.v == 0 || is_claimed(repair, at))
        return 0;
    const struct found_snode *owner = found_snode(repair, info.owner);
    if (owner && (owner->doomed || !owner->map_is_bad))
        return 0;
    struct tally_entry *known = tally_add(refuges, info.owner.v);
    if (!known)
        return -ENOMEM;
    if (known->in == 0)
        TRY(make_refuge(repair, info.owner, &known->in));
    struct found_snode *refuge = found_snode(repair, SNODE(known->in));
    struct data_run run = {refuge->size / POOL_PAGE, 1, at, DATA_WRITTEN};
    if (!claim_run(repair, found_id(refuge), &run))
        return 0;
    refuge->size += POOL_PAGE;
    return keep_run(repair, found_id(refuge), run);
}

static int survey_all(struct survey *survey, struct tally *refuges)
{
    struct repair *repair = survey->repair;
    EACH (struct found_snode, snode, &repair->snodes)
        if (snode->kept && found_is(snode, S_IFREG))
            TRY(take_file(survey, snode));
    EACH (const struct found_run, found, &survey->disputed)
        TRY(settle_dispute(repair, found));
    EACH_HEAP_PAGE (repair, at)
        TRY(rescue_page(repair, at, refuges));
    return 0;
}

int gather_contents(struct repair *repair)
{
    struct survey survey = {.repair = repair};
    struct tally refuges = {0};
    int result = survey_all(&survey, &refuges);
    tally_free(&refuges);
    tally_free(&survey.tables);
    vec_free(&survey.disputed);
    return result;
}
