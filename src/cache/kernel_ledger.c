/*
 * The kernel's pages for the mount, in spans of 64 pages of a file.
 *
 * The kernel serves hits without a word, so recency cannot be known. What can be seen is that a
 * span comes back soon after it was evicted. Such a span is proven, and stays while new ones come
 * and go.
 */
#include <stdlib.h>

#include "cache_private.h"

#define SPAN_PAGES 64U
/* The index of the entry that stands for a whole file, and lists its spans. */
#define WHOLE_FILE UINT32_MAX
#define BUCKETS_MIN 1024U
/* New spans get an eighth of their tier, and at least room for the kernel to read ahead. */
#define NEW_SHARE 8U
#define NEW_BYTES_MIN (2 * MIB)
/* A span is proven if it returns before this share of its tier has been evicted after it. */
#define PROOF_SHARE 4U
/* An access to the disk costs about as much as moving this many bytes. */
#define ACCESS_BYTES (256 * KIB)

struct span {
    snode_id inode;
    uint32_t index;
    uint64_t pages; /* a bit for each; of a ghost, those that it had */
    union {
        uint64_t read_in;    /* those of them that a read brought */
        uint64_t evicted_at; /* of a ghost: its tier's `evicted` at the time */
    };
    struct span *next_in_bucket;
    union {
        LIST_HEAD(, span) spans;
        LIST_ENTRY(span) siblings;
    };
    TAILQ_ENTRY(span) links;
    uint8_t class, tier, standing;
};

static uint64_t bytes_of(const struct span *span)
{
    return (uint64_t)__builtin_popcountll(span->pages) * POOL_PAGE;
}

/* The pages of the span with this index that lie below `page`. */
static uint64_t pages_below(uint32_t index, uint64_t page)
{
    uint64_t count = page - MIN(page, (uint64_t)index * SPAN_PAGES);
    return count >= SPAN_PAGES ? UINT64_MAX : ((uint64_t)1 << count) - 1;
}

/* ---- The table ---- */

static struct span **slot_of(const struct kernel_ledger *ledger, snode_id inode, uint32_t index)
{
    uint64_t hash = hash_mix((uint64_t)inode.v << 32 | index);
    struct span **slot = &ledger->buckets[hash & (ledger->bucket_count - 1)];
    while (*slot && ((*slot)->inode.v != inode.v || (*slot)->index != index))
        slot = &(*slot)->next_in_bucket;
    return slot;
}

static int rehash(struct kernel_ledger *ledger, size_t count)
{
    struct span **old = ledger->buckets, **buckets = calloc(count, sizeof(struct span *));
    size_t old_count = ledger->bucket_count;
    if (!buckets)
        return -ENOMEM;
    ledger->buckets = buckets;
    ledger->bucket_count = count;
    for (size_t bucket = 0; bucket < old_count; bucket++) {
        for (struct span *span = old[bucket], *next; span; span = next) {
            next = span->next_in_bucket;
            span->next_in_bucket = NULL;
            *slot_of(ledger, span->inode, span->index) = span;
        }
    }
    free(old);
    return 0;
}

static struct span *insert(struct kernel_ledger *ledger, const struct ranked_file *file,
                           uint32_t index)
{
    if (ledger->span_count >= 2 * ledger->bucket_count)
        (void)rehash(ledger, 2 * ledger->bucket_count); /* failing that, the chains grow */
    struct span *span = malloc(sizeof(*span));
    if (!span)
        return NULL;
    *span = (struct span){.inode = file->inode,
                          .index = index,
                          .class = (uint8_t)file->class,
                          .tier = (uint8_t)file->tier};
    *slot_of(ledger, file->inode, index) = span;
    ledger->span_count++;
    return span;
}

static void erase(struct kernel_ledger *ledger, struct span *span)
{
    *slot_of(ledger, span->inode, span->index) = span->next_in_bucket;
    ledger->span_count--;
    free(span);
}

int kernel_ledger_open(struct kernel_ledger *ledger)
{
    for (enum tier tier = 0; tier < TIERS; tier++)
        for (enum standing standing = 0; standing < STANDINGS; standing++)
            TAILQ_INIT(&ledger->queues[tier][standing].spans);
    return rehash(ledger, BUCKETS_MIN);
}

void kernel_ledger_close(struct kernel_ledger *ledger)
{
    for (size_t bucket = 0; bucket < ledger->bucket_count; bucket++) {
        for (struct span *span = ledger->buckets[bucket], *next; span; span = next) {
            next = span->next_in_bucket;
            free(span);
        }
    }
    free(ledger->buckets);
}

/* ---- The queues ---- */

static void set_pages(struct kernel_ledger *ledger, struct span *span, uint64_t pages)
{
    uint64_t before = bytes_of(span);
    span->pages = pages;
    ledger->queues[span->tier][span->standing].bytes += bytes_of(span) - before;
    if (span->standing != STANDING_GHOST)
        ledger->class_bytes[span->class] += bytes_of(span) - before;
}

static void enqueue(struct kernel_ledger *ledger, struct span *span, enum standing standing,
                    uint64_t pages)
{
    span->standing = (uint8_t)standing;
    TAILQ_INSERT_TAIL(&ledger->queues[span->tier][standing].spans, span, links);
    set_pages(ledger, span, pages);
}

/* Gives the pages that it had. */
static uint64_t dequeue(struct kernel_ledger *ledger, struct span *span)
{
    uint64_t pages = span->pages;
    set_pages(ledger, span, 0);
    TAILQ_REMOVE(&ledger->queues[span->tier][span->standing].spans, span, links);
    return pages;
}

/* A file's entry goes with its last span. */
static void discard(struct kernel_ledger *ledger, struct span *span)
{
    struct span *whole = *slot_of(ledger, span->inode, WHOLE_FILE);
    (void)dequeue(ledger, span);
    LIST_REMOVE(span, siblings);
    erase(ledger, span);
    if (LIST_EMPTY(&whole->spans))
        erase(ledger, whole);
}

static void reclassify(struct kernel_ledger *ledger, struct span *whole,
                       const struct ranked_file *file)
{
    if (whole->class == file->class)
        return;
    whole->class = (uint8_t)file->class;
    for (struct span *span = LIST_FIRST(&whole->spans); span; span = LIST_NEXT(span, siblings)) {
        uint64_t pages = dequeue(ledger, span);
        span->class = (uint8_t)file->class;
        span->tier = (uint8_t)file->tier;
        enqueue(ledger, span, span->standing, pages);
    }
}

/* A miss on a short file costs more for each byte that it would occupy, so it gets more time. */
static bool returns_soon(const struct kernel_ledger *ledger, const struct span *ghost,
                         uint64_t file_size)
{
    uint64_t allowed = kernel_ledger_bytes(ledger, ghost->tier) / PROOF_SHARE;
    allowed += allowed * (ACCESS_BYTES / MAX(file_size, POOL_PAGE));
    return ledger->evicted[ghost->tier] - ghost->evicted_at < allowed;
}

static void note_span(struct kernel_ledger *ledger, struct span *whole,
                      const struct ranked_file *file, uint32_t index, uint64_t pages, bool read_in)
{
    struct span *span = *slot_of(ledger, file->inode, index);
    if (span && span->standing != STANDING_GHOST) {
        set_pages(ledger, span, span->pages | pages);
    } else if (span) {
        /* A reader that has only gone on to other pages of the span proves nothing. */
        bool returned = (dequeue(ledger, span) & pages) && returns_soon(ledger, span, file->size);
        span->read_in = 0;
        enqueue(ledger, span, returned ? STANDING_PROVEN : STANDING_NEW, pages);
    } else if ((span = insert(ledger, file, index))) {
        LIST_INSERT_HEAD(&whole->spans, span, siblings);
        enqueue(ledger, span, STANDING_NEW, pages);
    }
    if (span && read_in)
        span->read_in |= pages;
}

void kernel_ledger_note(struct kernel_ledger *ledger, const struct ranked_file *file,
                        uint64_t first_page, uint64_t end_page, bool read_in)
{
    if (first_page >= end_page)
        return;
    struct span *whole = *slot_of(ledger, file->inode, WHOLE_FILE);
    if (!whole && !(whole = insert(ledger, file, WHOLE_FILE)))
        return;
    reclassify(ledger, whole, file);
    for (uint32_t index = (uint32_t)(first_page / SPAN_PAGES);
         (uint64_t)index * SPAN_PAGES < end_page; index++)
        note_span(ledger, whole, file, index,
                  pages_below(index, end_page) & ~pages_below(index, first_page), read_in);
    if (LIST_EMPTY(&whole->spans))
        erase(ledger, whole);
}

static void cut_at(struct kernel_ledger *ledger, const struct span *whole, uint64_t end_page)
{
    for (struct span *span = LIST_FIRST(&whole->spans), *next; span; span = next) {
        next = LIST_NEXT(span, siblings);
        set_pages(ledger, span, span->pages & pages_below(span->index, end_page));
        if (span->standing != STANDING_GHOST)
            span->read_in &= span->pages;
        if (span->pages == 0)
            discard(ledger, span);
    }
}

void kernel_ledger_update(struct kernel_ledger *ledger, const struct ranked_file *file)
{
    struct span *whole = *slot_of(ledger, file->inode, WHOLE_FILE);
    if (!whole)
        return;
    reclassify(ledger, whole, file);
    cut_at(ledger, whole, divide_up(file->size, POOL_PAGE));
}

void kernel_ledger_forget(struct kernel_ledger *ledger, snode_id inode)
{
    const struct span *whole = *slot_of(ledger, inode, WHOLE_FILE);
    if (whole)
        cut_at(ledger, whole, 0);
}

bool kernel_ledger_was_read(const struct kernel_ledger *ledger, snode_id inode, uint64_t page)
{
    const struct span *span = *slot_of(ledger, inode, (uint32_t)(page / SPAN_PAGES));
    return span && span->standing != STANDING_GHOST && (span->read_in >> (page % SPAN_PAGES) & 1);
}

uint64_t kernel_ledger_bytes(const struct kernel_ledger *ledger, enum tier tier)
{
    return ledger->queues[tier][STANDING_NEW].bytes + ledger->queues[tier][STANDING_PROVEN].bytes;
}

uint64_t kernel_ledger_overhead(const struct kernel_ledger *ledger)
{
    return ledger->span_count * sizeof(struct span) + ledger->bucket_count * sizeof(struct span *);
}

void kernel_ledger_pick(struct kernel_ledger *ledger, enum tier tier, struct kernel_victim *victim)
{
    struct span_queue *queues = ledger->queues[tier];
    uint64_t resident = kernel_ledger_bytes(ledger, tier);
    bool new_goes = queues[STANDING_NEW].bytes > MAX(resident / NEW_SHARE, NEW_BYTES_MIN) ||
                    queues[STANDING_PROVEN].bytes == 0;
    struct span *span = TAILQ_FIRST(&queues[new_goes ? STANDING_NEW : STANDING_PROVEN].spans);
    unsigned first = (unsigned)__builtin_ctzll(span->pages);
    unsigned end = SPAN_PAGES - (unsigned)__builtin_clzll(span->pages);
    *victim = (struct kernel_victim){
        .inode = span->inode,
        .class = span->class,
        .offset = ((uint64_t)span->index * SPAN_PAGES + first) * POOL_PAGE,
        .length = (end - first) * POOL_PAGE,
        .bytes = bytes_of(span),
    };
    span->evicted_at = ledger->evicted[tier] += victim->bytes;
    enqueue(ledger, span, STANDING_GHOST, dequeue(ledger, span));
    while (queues[STANDING_GHOST].bytes > 2 * resident)
        discard(ledger, TAILQ_FIRST(&queues[STANDING_GHOST].spans));
}
