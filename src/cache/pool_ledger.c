/* The pool's resident pages. Each tier is a clock over the chunks, with a bit for every page. */
#include <stdlib.h>
#include <string.h>

#include "cache_private.h"

#define WORDS (PAGES_IN_CHUNK / 64)

struct held_chunk {
    uint32_t number;
    uint16_t counts[TIERS]; /* it is on the queue of each tier that has pages */
    struct page_set sets[TIERS];
    struct page_set reused;
    TAILQ_ENTRY(held_chunk) links[TIERS];
};

unsigned page_set_count(const struct page_set *set)
{
    unsigned count = 0;
    for (unsigned word = 0; word < WORDS; word++)
        count += set->words[word] ? (unsigned)__builtin_popcountll(set->words[word]) : 0;
    return count;
}

int pool_ledger_open(struct pool_ledger *ledger, uint64_t size_max)
{
    for (enum tier tier = 0; tier < TIERS; tier++)
        TAILQ_INIT(&ledger->queues[tier]);
    ledger->chunks = calloc(size_max / POOL_CHUNK, sizeof(struct held_chunk *));
    return ledger->chunks ? 0 : -ENOMEM;
}

/* NULL when memory is short, and the next census then tries again. */
static struct held_chunk *hold(struct pool_ledger *ledger, uint32_t number)
{
    struct held_chunk **slot = &ledger->chunks[number];
    if (!*slot && (*slot = calloc(1, sizeof(**slot)))) {
        (*slot)->number = number;
        ledger->overhead += sizeof(**slot);
    }
    return *slot;
}

/* Follows a change of the sets, and sends the chunk to the back in the tier `renewed`, if any. */
static void recount(struct pool_ledger *ledger, struct held_chunk *chunk, enum tier renewed)
{
    unsigned total = 0;
    for (enum tier tier = 0; tier < TIERS; tier++) {
        unsigned before = chunk->counts[tier], now = page_set_count(&chunk->sets[tier]);
        if (before && (!now || tier == renewed))
            TAILQ_REMOVE(&ledger->queues[tier], chunk, links[tier]);
        if (now && (!before || tier == renewed))
            TAILQ_INSERT_TAIL(&ledger->queues[tier], chunk, links[tier]);
        ledger->bytes[tier] += now * POOL_PAGE - before * POOL_PAGE;
        chunk->counts[tier] = (uint16_t)now;
        total += now;
    }
    if (total > 0)
        return;
    ledger->chunks[chunk->number] = NULL;
    ledger->overhead -= sizeof(*chunk);
    free(chunk);
}

void pool_ledger_close(struct pool_ledger *ledger)
{
    static const struct page_set none[TIERS];
    for (enum tier tier = 0; ledger->chunks && tier < TIERS; tier++)
        while (ledger->bytes[tier] > 0)
            pool_ledger_set(ledger, TAILQ_FIRST(&ledger->queues[tier])->number, none);
    free(ledger->chunks);
}

void pool_ledger_note(struct pool_ledger *ledger, pool_off at, uint64_t length, enum tier tier,
                      bool reused)
{
    uint64_t page = at.v / POOL_PAGE, end = length ? divide_up(at.v + length, POOL_PAGE) : page;
    while (page < end) {
        struct page_set noted = {0};
        struct held_chunk *chunk = hold(ledger, (uint32_t)(page / PAGES_IN_CHUNK));
        if (!chunk)
            return;
        do
            page_set_add(&noted, page++ % PAGES_IN_CHUNK);
        while (page < end && page % PAGES_IN_CHUNK != 0);
        for (unsigned word = 0; word < WORDS; word++) {
            for (enum tier other = 0; other < TIERS; other++)
                chunk->sets[other].words[word] &= ~noted.words[word];
            chunk->sets[tier].words[word] |= noted.words[word];
            chunk->reused.words[word] &= ~noted.words[word];
            chunk->reused.words[word] |= reused ? noted.words[word] : 0;
        }
        /* A hit has its bit. If it moved the chunk too, one hot page would shield 511 cold ones. */
        recount(ledger, chunk, reused ? TIERS : tier);
    }
}

bool pool_ledger_get(const struct pool_ledger *ledger, uint32_t chunk,
                     struct page_set sets[static TIERS])
{
    const struct held_chunk *held = ledger->chunks[chunk];
    for (enum tier tier = 0; tier < TIERS; tier++)
        sets[tier] = held ? held->sets[tier] : (struct page_set){0};
    return held != NULL;
}

void pool_ledger_set(struct pool_ledger *ledger, uint32_t chunk,
                     const struct page_set sets[static TIERS])
{
    struct held_chunk *held = hold(ledger, chunk);
    if (!held)
        return;
    memcpy(held->sets, sets, sizeof(held->sets));
    recount(ledger, held, TIERS);
}

void pool_ledger_pick(struct pool_ledger *ledger, enum tier tier, struct pool_victim *victim)
{
    do {
        struct held_chunk *chunk = TAILQ_FIRST(&ledger->queues[tier]);
        victim->chunk = chunk->number;
        for (unsigned word = 0; word < WORDS; word++) {
            uint64_t *pages = &chunk->sets[tier].words[word], *reused = &chunk->reused.words[word];
            victim->pages.words[word] = *pages & ~*reused;
            *pages &= *reused;
            *reused &= ~*pages;
        }
        recount(ledger, chunk, tier);
    } while (page_set_count(&victim->pages) == 0);
}
