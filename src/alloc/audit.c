/* The audit: the map as the layers' claims imply it, compared with the real one or put in its
 * place. */
#include "alloc_private.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Where all of a chunk's pages are alike, as in large files, they take no table. */
struct claims {
    uint64_t (*pages)[2];
    uint64_t uniform;
    unsigned whole_pages;
};

struct audit {
    struct alloc *alloc;
    struct report *report;
    struct claims *chunks;
    bool short_of_memory;
};

static const uint64_t *claimed(const struct audit *audit, uint64_t page, uint64_t spare[static 2])
{
    const struct claims *claims = &audit->chunks[page / CHUNK_PAGES];
    if (claims->pages)
        return claims->pages[page % CHUNK_PAGES];
    spare[0] = claims->uniform;
    spare[1] = 0;
    return spare;
}

/* The words of a page whose chunk is not uniform, to be changed. */
static uint64_t *words_to_claim(struct audit *audit, uint64_t page)
{
    struct claims *claims = &audit->chunks[page / CHUNK_PAGES];
    if (!claims->pages)
        claims->pages = calloc(CHUNK_PAGES, sizeof *claims->pages);
    if (claims->pages)
        return claims->pages[page % CHUNK_PAGES];
    audit->short_of_memory = true;
    return NULL;
}

static void claim_run(struct audit *audit, struct run run, uint64_t value)
{
    for (uint64_t page = run.first; page < run.first + run.count; page++) {
        struct claims *claims = &audit->chunks[page / CHUNK_PAGES];
        uint64_t *words = words_to_claim(audit, page);
        if (!words)
            return;
        words[0] = value;
        if (++claims->whole_pages == CHUNK_PAGES &&
            memcmp(claims->pages, claims->pages + 1, (CHUNK_PAGES - 1) * sizeof *claims->pages) ==
                0) {
            free(claims->pages);
            *claims = (struct claims){.uniform = value};
        }
    }
}

int audit_begin(struct alloc *alloc, struct report *report, struct audit **out)
{
    struct audit *audit = malloc(sizeof *audit);
    struct claims *chunks = calloc(chunk_count(alloc), sizeof *chunks);
    if (!audit || !chunks) {
        free(audit);
        free(chunks);
        return -ENOMEM;
    }
    *audit = (struct audit){alloc, report, chunks, false};
    claim_run(audit, map_header_run(alloc->pool), SPACE_SYSTEM);
    claim_run(audit, map_own_run(alloc->pool), SPACE_SYSTEM);
    *out = audit;
    return 0;
}

void audit_end(struct audit *audit)
{
    if (!audit)
        return;
    for (uint32_t number = 0; number < chunk_count(audit->alloc); number++)
        free(audit->chunks[number].pages);
    free(audit->chunks);
    free(audit);
}

static const char *describe(char text[static 96], const uint64_t values[static 2])
{
    struct page_info info;
    if (!map_parse(values, &info))
        return "a bad shape";
    if (info.kind == SPACE_SLAB)
        (void)snprintf(text, 96, "%s objects 0x%" PRIx64 " of %" PRIu32 " bytes",
                       space_kind_name(info.object_kind), info.objects, info.object_size);
    else if (info.owner.v != 0)
        (void)snprintf(text, 96, "%s of s-node %" PRIu32, space_kind_name(info.kind), info.owner.v);
    else
        return space_kind_name(info.kind);
    return text;
}

static bool refuse(struct audit *audit, pool_off at, enum space_kind kind, snode_id owner,
                   const uint64_t *rival)
{
    char text[96];
    report_problem(audit->report, "%s of s-node %" PRIu32 " at offset %" PRIu64 " %s%s",
                   space_kind_name(kind), owner.v, at.v,
                   rival ? "overlaps " : "is misaligned or outside the heap",
                   rival ? describe(text, rival) : "");
    return false;
}

bool audit_extent(struct audit *audit, struct extent extent, enum space_kind kind, snode_id owner)
{
    struct run run = {extent.at.v / POOL_PAGE, extent.pages};
    if (extent.at.v % POOL_PAGE != 0 || owner.v >> SNODE_BITS != 0 ||
        !map_allows(audit->alloc->pool, extent.at, run.count * POOL_PAGE))
        return refuse(audit, extent.at, kind, owner, NULL);
    for (uint64_t page = run.first; page < run.first + run.count; page++) {
        uint64_t spare[2];
        const uint64_t *rival = claimed(audit, page, spare);
        if (rival[0] | rival[1])
            return refuse(audit, OFF(page * POOL_PAGE), kind, owner, rival);
    }
    claim_run(audit, run, page_word(kind, owner));
    return true;
}

bool audit_object(struct audit *audit, pool_off at, uint64_t size, enum space_kind kind,
                  snode_id owner)
{
    if (!map_allows(audit->alloc->pool, at, MAX(size, 1)))
        return refuse(audit, at, kind, owner, NULL);
    if (size > ALLOC_SLAB_MAX)
        return audit_extent(audit, (struct extent){at, (uint32_t)divide_up(size, POOL_PAGE)}, kind,
                            owner);
    unsigned lines = slab_lines(size);
    if (!slab_is_placed(at, lines))
        return refuse(audit, at, kind, owner, NULL);
    unsigned number = (unsigned)(at.v % POOL_PAGE / POOL_LINE / lines);
    unsigned half = number / SLAB_WORD_OBJECTS;
    uint64_t bit = (uint64_t)1 << (SLAB_BITS_SHIFT + number % SLAB_WORD_OBJECTS);
    uint64_t head = slab_head(kind, lines);
    uint64_t spare[2];
    const uint64_t *rival = claimed(audit, at.v / POOL_PAGE, spare);
    uint64_t either = rival[0] | rival[1];
    if ((either != 0 && (either & SLAB_HEAD_MASK) != head) || (rival[half] & bit))
        return refuse(audit, at, kind, owner, rival);
    uint64_t *words = words_to_claim(audit, at.v / POOL_PAGE);
    if (words)
        words[half] |= head | bit;
    return true;
}

/* Pages that await wiping are the map's own to keep, unless a layer claims them. */
static const uint64_t *expected(const struct audit *audit, const struct map *map, uint64_t page,
                                uint64_t spare[static 2])
{
    const uint64_t *words = claimed(audit, page, spare);
    uint64_t mapped[2];
    if ((words[0] | words[1]) != 0 || !map_read_page(map, page, mapped) || !map_awaits_wipe(mapped))
        return words;
    return memcpy(spare, mapped, sizeof mapped);
}

void audit_page_info(const struct audit *audit, pool_off at, struct page_info *info)
{
    uint64_t spare[2];
    (void)map_parse(claimed(audit, at.v / POOL_PAGE, spare), info);
}

/* Pages in a row that differ from their claims in the same way. */
struct mismatch {
    struct run run;
    uint64_t mapped[2];
    uint64_t claimed[2];
    bool readable;
};

static void report_mismatch(struct audit *audit, const struct mismatch *mismatch)
{
    char texts[2][96];
    if (mismatch->run.count == 0)
        return;
    const char *mapped =
        mismatch->readable ? describe(texts[0], mismatch->mapped) : "a bad checksum";
    uint64_t at = mismatch->run.first * POOL_PAGE;
    const char *size = SIZE_TEXT(mismatch->run.count * POOL_PAGE);
    if (mismatch->readable && (mismatch->claimed[0] | mismatch->claimed[1]) == 0)
        report_problem(audit->report, "%s at offset %" PRIu64 " leaked: the map says %s", size, at,
                       mapped);
    else
        report_problem(audit->report, "the map has %s for %s at offset %" PRIu64 ", in place of %s",
                       mapped, size, at, describe(texts[1], mismatch->claimed));
}

static void compare_pages(struct audit *audit, const struct map *map, uint32_t number,
                          struct mismatch *open)
{
    for (uint64_t page = (uint64_t)number * CHUNK_PAGES; page / CHUNK_PAGES == number; page++) {
        struct mismatch found = {.run = {page, 1}};
        uint64_t spare[2];
        found.readable = map_read_page(map, page, found.mapped);
        memcpy(found.claimed, expected(audit, map, page, spare), sizeof found.claimed);
        if (found.readable && memcmp(found.mapped, found.claimed, sizeof spare) == 0)
            continue;
        if (open->run.first + open->run.count == page && open->readable == found.readable &&
            (!found.readable || memcmp(open->mapped, found.mapped, sizeof spare) == 0) &&
            memcmp(open->claimed, found.claimed, sizeof spare) == 0) {
            open->run.count++;
        } else {
            report_mismatch(audit, open);
            *open = found;
        }
    }
}

static bool is_unused(const struct audit *audit, const struct map *map, uint32_t number)
{
    const struct claims *claims = &audit->chunks[number];
    uint64_t summary = 0;
    return !claims->pages && claims->uniform == 0 && map_read_summary(map, number, &summary) &&
           summary == 0 && map_chunk_is_blank(map, number);
}

int audit_compare(struct audit *audit)
{
    struct map map = map_of(audit->alloc->pool);
    struct mismatch open = {0};
    for (uint32_t number = 0; number < chunk_count(audit->alloc) && !audit->short_of_memory;
         number++) {
        uint64_t summary = 0;
        if (is_unused(audit, &map, number))
            continue;
        compare_pages(audit, &map, number, &open);
        if (!map_read_summary(&map, number, &summary) || summary != map_summarise(&map, number))
            report_problem(audit->report, "the allocator's summary for offset %" PRIu64 " is wrong",
                           number * POOL_CHUNK);
    }
    report_mismatch(audit, &open);
    return audit->short_of_memory ? -ENOMEM : 0;
}

int audit_rebuild(struct audit *audit)
{
    struct alloc *alloc = audit->alloc;
    struct map map = map_of(alloc->pool);
    if (audit->short_of_memory)
        return -ENOMEM;
    TRY(journal_reclaim(alloc->journal));
    (void)stashes_drain(alloc, false);
    for (uint32_t number = 0; number < chunk_count(alloc); number++) {
        if (is_unused(audit, &map, number))
            continue;
        for (uint64_t page = (uint64_t)number * CHUNK_PAGES; page / CHUNK_PAGES == number; page++) {
            uint64_t spare[2];
            const uint64_t *words = expected(audit, &map, page, spare);
            TRY(map_write(&map, page, 0, words[0]));
            TRY(map_write(&map, page, 1, words[1]));
        }
        TRY(map_settle(&map, number, 0, CHUNK_PAGES));
    }
    chunks_forget(alloc);
    chunks_start(alloc, true);
    /* A crash here leaves a map that is partly rebuilt, and the next check finishes it. */
    return pool_barrier(alloc->pool, POINT_OTHER);
}
