/* Where a file's pages come from, and where they go. */
#include "data_private.h"

/* From this many pages a file is placed in chunks of its own, at its own phase. */
#define LARGE_PAGES 128U
/* Bounds the allocator's work in one step of freeing: 256 MiB. */
#define STEP_PAGES ((uint64_t)1 << 16)

/* Whether `page` starts a hole that ends within its 2 MiB. A chunk for each would use them all up.
 */
static int plugs_a_gap(struct file *file, uint64_t page, uint64_t pages)
{
    struct data_run run;
    uint64_t end = round_up(page + 1, CHUNK_PAGES);
    if ((page + pages) * POOL_PAGE >= file->map.size)
        return false;
    TRY(map_find(file, page, end, &run));
    return run.state == DATA_HOLE && run_end(&run) < end;
}

/*
 * The place that keeps `page` in line with its neighbours: after the page before it, or else at its
 * distance from the first run of the same 2 MiB, so that a file filled in any order ends up whole.
 */
static int choose_goal(struct file *file, uint64_t page, struct extent_wish *wish)
{
    struct data_run run;
    if (!file->map.pages)
        return 0;
    if (page) {
        TRY(map_find(file, page - 1, page, &run));
        if (run.state != DATA_HOLE) {
            wish->goal = off_add(run.at, POOL_PAGE);
            int plugs = plugs_a_gap(file, page, wish->pages);
            TRY(plugs);
            wish->large |= file->map.pages >= LARGE_PAGES && !plugs;
            return 0;
        }
    }
    uint64_t first = round_down(page, CHUNK_PAGES), end = first + CHUNK_PAGES;
    TRY(map_find(file, first, end, &run));
    if (run.state == DATA_HOLE && run_end(&run) < end)
        TRY(map_find(file, run_end(&run), run_end(&run) + 1, &run));
    if (run.state != DATA_HOLE && run.at.v / POOL_PAGE % CHUNK_PAGES == run.page % CHUNK_PAGES)
        wish->goal = OFF(round_down(run.at.v, POOL_CHUNK) + (page - first) * POOL_PAGE);
    return 0;
}

int file_take_space(struct file *file, uint64_t page, uint64_t pages, struct data_run *run)
{
    struct extent_wish wish = {
        .pages = (uint32_t)MIN(pages, STEP_PAGES),
        .min_pages = 1,
        .large = pages >= LARGE_PAGES,
        .phase = (uint32_t)(page % CHUNK_PAGES),
    };
    TRY(choose_goal(file, page, &wish));
    if (!pool_holds(file->tx->pool, wish.goal, POOL_PAGE))
        wish.goal = OFF(0);
    struct extent extent;
    TRY(alloc_extent(file->data->store->alloc, file->tx, &wish, SPACE_DATA, file->id, &extent));
    *run = (struct data_run){page, extent.pages, extent.at, DATA_UNWRITTEN};
    return 0;
}

int file_give_up(struct file *file, const struct data_run *run)
{
    assert(run->state != DATA_HOLE && run->pages <= UINT32_MAX);
    if (file->map.pins)
        return -ETXTBSY;
    struct alloc *alloc = file->data->store->alloc;
    struct extent extent = {run->at, (uint32_t)run->pages};
    int wipes = file_wipes(file);
    TRY(wipes);
    /* Unwritten pages too: they may hold a write that failed, or that a crash cut off. */
    return wipes ? alloc_wipe_extent(alloc, file->tx, extent, file->id)
                 : alloc_free_extent(alloc, file->tx, extent);
}

int file_free_step(struct file *file, uint64_t *first, uint64_t end)
{
    unsigned runs = file->data->options.step_runs;
    uint64_t pages = STEP_PAGES;
    while (*first < end && file->map.pages) {
        struct data_run run;
        TRY(map_find(file, *first, *first + 1, &run));
        if (run.state == DATA_HOLE) {
            TRY(map_find(file, *first, end, &run));
        } else if (runs && pages) {
            TRY(map_find(file, *first, MIN(end, *first + pages), &run));
            struct data_run hole = hole_run(run.page, run_end(&run));
            TRY(file_give_up(file, &run));
            TRY(map_replace(file, &run, &hole));
            runs--;
            pages -= run.pages;
        } else {
            return 0;
        }
        *first = run_end(&run);
    }
    *first = end;
    return 0;
}
