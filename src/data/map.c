/* A file's map: its size and flags, and its inline extents until they give way to a table. */
#include <string.h>

#include "data_private.h"

struct data_run map_inline_run(const struct file_map *map, unsigned index)
{
    const struct map_extent *extent = &map->extents[index];
    return (struct data_run){
        .page = extent->page,
        .pages = extent->pages & ~MAP_EXTENT_UNWRITTEN,
        .at = OFF(extent->pool_page * POOL_PAGE),
        .state = extent->pages & MAP_EXTENT_UNWRITTEN ? DATA_UNWRITTEN : DATA_WRITTEN,
    };
}

static const char *inline_fault(const struct pool *pool, const struct file_map *map)
{
    uint64_t next_page = 0, pages = 0;
    for (unsigned i = 0; i < MAP_INLINE_EXTENTS; i++) {
        struct data_run run = map_inline_run(map, i);
        if (!run.pages) {
            next_page = UINT64_MAX;
            continue;
        }
        if (run.page < next_page)
            return "its extents are out of order";
        if (run.pages > MAP_INLINE_PAGES_MAX || run_end(&run) > DATA_PAGES_MAX)
            return "an extent is too long";
        if (!run_is_placed(pool, &run))
            return "an extent lies outside the pool's space";
        next_page = run_end(&run);
        pages += run.pages;
    }
    return pages == map->pages ? NULL : "its count of pages is wrong";
}

/* What is wrong with a map's shape, or NULL. */
static const char *map_fault(const struct pool *pool, const struct file_map *map)
{
    if (map->size > DATA_SIZE_MAX || map->pages > DATA_PAGES_MAX)
        return "the file is too large";
    if (map->flags & ~MAP_FLAGS_KNOWN)
        return "it has unknown flags";
    if (map->dead_first > map->dead_last)
        return "its dead range is backwards";
    if (map->levels == 0)
        return inline_fault(pool, map);
    if (map->levels > TABLE_LEVELS_MAX)
        return "its table has too many levels";
    if (map->root < POOL_LANES_AT || map->root % POOL_LINE ||
        !pool_holds(pool, OFF(map->root), TABLE_SIZE))
        return "its table lies outside the pool's space";
    return NULL;
}

/* As the pool has them: the bytes of the union that a table's root leaves unused count too. */
static bool same_map(const void *one, const void *other)
{
    return memcmp(one, other, sizeof(struct file_map)) == 0;
}

int file_load(struct data *data, struct tx *tx, snode_id id, struct file *file)
{
    static const struct file_map empty;
    pool_off snode_at;
    TRY(snode_locate(data->graph, tx, id, &snode_at));
    *file =
        (struct file){.data = data, .tx = tx, .id = id, .map_at = off_add(snode_at, SNODE_DATA_AT)};

    TRY(tx_load_bytes(tx, file->map_at, &file->map, sizeof(file->map)));
    if (!same_map(&file->map, &empty)) {
        TRY(tx_load(tx, file->map_at, &file->map, sizeof(file->map), "file map"));
        const char *fault = map_fault(tx->pool, &file->map);
        if (fault)
            return tx_damage(tx, file->map_at, "file map", fault);
    }
    file->saved = file->map;
    return 0;
}

int file_save(struct file *file)
{
    if (file->moved)
        TRY(region_retire_at_commit(file));
    file->moved = false;
    if (same_map(&file->map, &file->saved))
        return 0;
    TRY(tx_store(file->tx, file->map_at, &file->map, sizeof(file->map)));
    file->saved = file->map;
    return 0;
}

static struct data_run inline_find(const struct file_map *map, uint64_t page, uint64_t end)
{
    for (unsigned i = 0; i < MAP_INLINE_EXTENTS; i++) {
        struct data_run run = map_inline_run(map, i);
        if (!run.pages || run_end(&run) <= page)
            continue;
        return run.page <= page ? run_clip(&run, page, end) : hole_run(page, MIN(run.page, end));
    }
    return hole_run(page, end);
}

static int find_piece(struct file *file, uint64_t page, uint64_t end, struct data_run *run)
{
    if (file->map.levels)
        return table_find(file, page, end, run);
    *run = inline_find(&file->map, page, end);
    return 0;
}

int map_find(struct file *file, uint64_t page, uint64_t end, struct data_run *run)
{
    assert(page < end && end <= DATA_PAGES_MAX);
    TRY(find_piece(file, page, end, run));
    while (run_end(run) < end) {
        struct data_run next;
        /* One page is enough to tell, and spares a scan whose result would be dropped. */
        TRY(find_piece(file, run_end(run), run_end(run) + 1, &next));
        if (!run_continues(run, &next))
            break;
        TRY(find_piece(file, run_end(run), end, &next));
        if (!run_continues(run, &next))
            break;
        run->pages += next.pages;
    }
    return 0;
}

int file_find(struct file *file, uint64_t page, uint64_t end, struct data_run *run)
{
    const struct file_map *map = &file->map;
    if (!(map->flags & MAP_HAS_DEAD) || page > map->dead_last)
        return map_find(file, page, end, run);
    if (page < map->dead_first)
        return map_find(file, page, MIN(end, map->dead_first), run);
    *run = hole_run(page, MIN(end, (uint64_t)map->dead_last + 1));
    return 0;
}

/* The inline extents with one change made, which may leave more than fit. */
struct run_list {
    struct data_run runs[MAP_INLINE_EXTENTS + 2];
    unsigned count;
};

static void list_add(struct run_list *list, struct data_run run)
{
    if (run.state == DATA_HOLE)
        return;
    struct data_run *last = list->count ? &list->runs[list->count - 1] : NULL;
    if (last && run_continues(last, &run))
        last->pages += run.pages;
    else
        list->runs[list->count++] = run;
}

static void list_add_inline(struct run_list *list, const struct file_map *map, uint64_t first,
                            uint64_t end)
{
    for (unsigned i = 0; i < MAP_INLINE_EXTENTS; i++) {
        struct data_run run = map_inline_run(map, i);
        if (MAX(run.page, first) < MIN(run_end(&run), end))
            list_add(list, run_clip(&run, first, end));
    }
}

static bool list_fits_inline(const struct run_list *list)
{
    for (unsigned i = 0; i < list->count; i++) {
        if (list->runs[i].pages > MAP_INLINE_PAGES_MAX)
            return false;
    }
    return list->count <= MAP_INLINE_EXTENTS;
}

static int inline_set(struct file *file, const struct data_run *run)
{
    struct run_list list = {.count = 0};
    list_add_inline(&list, &file->map, 0, run->page);
    list_add(&list, *run);
    list_add_inline(&list, &file->map, run_end(run), DATA_PAGES_MAX);

    memset(file->map.extents, 0, sizeof(file->map.extents));
    if (!list_fits_inline(&list)) {
        TRY(table_create_root(file));
        for (unsigned i = 0; i < list.count; i++)
            TRY(table_set(file, &list.runs[i]));
        return 0;
    }
    for (unsigned i = 0; i < list.count; i++) {
        const struct data_run *kept = &list.runs[i];
        file->map.extents[i] = (struct map_extent){
            .page = (uint32_t)kept->page,
            .pool_page = (uint32_t)(kept->at.v / POOL_PAGE),
            .pages =
                (uint32_t)kept->pages | (kept->state == DATA_UNWRITTEN ? MAP_EXTENT_UNWRITTEN : 0),
        };
    }
    return 0;
}

int map_replace(struct file *file, const struct data_run *old, const struct data_run *run)
{
    assert(old->page == run->page && old->pages == run->pages);
    if (old->state == DATA_HOLE && run->state == DATA_HOLE)
        return 0;
    if (old->state != DATA_HOLE) {
        if (old->pages > file->map.pages)
            return tx_damage(file->tx, file->map_at, "file map", "its count of pages is wrong");
        file->map.pages -= old->pages;
    }
    if (run->state != DATA_HOLE)
        file->map.pages += run->pages;
    if (old->state == DATA_WRITTEN)
        file->moved = true;

    if (!file->map.levels)
        return inline_set(file, run);
    TRY(table_set(file, run));
    return file->map.pages ? 0 : table_delete_root(file);
}
