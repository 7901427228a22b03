/*
 * An area's multi-level hash table. A key has one bucket on each level, chosen by bits of its own,
 * and goes into the first with room. So a small area has one page, and nothing is ever rehashed.
 */
#include "names_area.h"

#define CELL_MASK (((uint64_t)1 << CELL_BITS) - 1)
#define BUCKET_CELLS (2 * BUCKET_WORDS)
#define KEY_BITS_PER_LEVEL 8
/* The levels that hold nearly all keys. Their buckets are fetched side by side. */
#define BUSY_LEVELS 3U

static const struct {
    uint8_t first_page;
    uint8_t pages;
} levels[HASH_LEVELS] = {{0, 1}, {1, 2}, {3, 2}, {5, 1}, {6, 1}};

struct bucket {
    unsigned page_index;
    uint64_t inside; /* its offset in the page */
    pool_off page;   /* 0 if that is absent, and then the words are not filled in */
    uint64_t words[BUCKET_WORDS];
};

static uint64_t key_tag(uint64_t key)
{
    uint64_t tag = key >> (64 - (CELL_BITS - SLOT_BITS));
    return MAX(tag, 1);
}

static uint64_t cell_for(uint64_t key, slot_no slot)
{
    return key_tag(key) << SLOT_BITS | slot;
}

static uint64_t cell_in(const uint64_t *words, unsigned cell)
{
    return words[cell / 2] >> (cell % 2 * CELL_BITS) & CELL_MASK;
}

/* The words keep their check bits, which cell_in ignores. */
static int load_line(const struct area *area, pool_off at, uint64_t words[static BUCKET_WORDS])
{
    return tx_load_bytes(area->tx, at, words, POOL_LINE);
}

static int verify_line(const struct area *area, pool_off at, const uint64_t *words)
{
    for (unsigned i = 0; i < BUCKET_WORDS; i++) {
        uint64_t value;
        if (!word_decode(off_add(at, 8 * i), words[i], &value))
            return tx_damage(area->tx, off_add(at, 8 * i), "area hash table", "bad check bits");
    }
    return 0;
}

static void bucket_choose(uint64_t key, unsigned level, struct bucket *out)
{
    unsigned number = (unsigned)(key >> (level * KEY_BITS_PER_LEVEL)) &
                      (levels[level].pages * BUCKETS_PER_PAGE - 1);
    out->page_index = PAGE_HASH + levels[level].first_page + number / BUCKETS_PER_PAGE;
    out->inside = number % BUCKETS_PER_PAGE * POOL_LINE;
}

static int bucket_find(const struct area *area, uint64_t key, unsigned level, struct bucket *out)
{
    bucket_choose(key, level, out);
    return area_page(area, out->page_index, &out->page);
}

void hash_prefetch(const struct area *area, uint64_t key)
{
    for (unsigned level = 0; level < BUSY_LEVELS; level++) {
        struct bucket bucket;
        bucket_choose(key, level, &bucket);
        area_prefetch_in(area, bucket.page_index, bucket.inside);
    }
}

static int bucket_read(const struct area *area, struct bucket *out)
{
    return out->page.v ? load_line(area, off_add(out->page, out->inside), out->words) : 0;
}

static int bucket_load(const struct area *area, uint64_t key, unsigned level, struct bucket *out)
{
    TRY(bucket_find(area, key, level, out));
    return bucket_read(area, out);
}

static int bucket_verify(const struct area *area, const struct bucket *bucket)
{
    return verify_line(area, off_add(bucket->page, bucket->inside), bucket->words);
}

static int bucket_set(const struct area *area, struct bucket *bucket, unsigned cell, uint64_t value)
{
    uint64_t *word = &bucket->words[cell / 2];
    unsigned shift = cell % 2 * CELL_BITS;
    TRY(bucket_verify(area, bucket));
    *word = (*word & WORD_VALUE_MAX & ~(CELL_MASK << shift)) | value << shift;
    return tx_store_word(area->tx, off_add(bucket->page, bucket->inside + 8 * (cell / 2)), *word);
}

int hash_probe(const struct area *area, uint64_t key, hash_match_fn *match, void *context)
{
    struct bucket buckets[HASH_LEVELS];
    uint64_t tag = key_tag(key);
    for (unsigned level = 0; level < BUSY_LEVELS; level++) {
        TRY(bucket_find(area, key, level, &buckets[level]));
        if (buckets[level].page.v)
            area_prefetch(area, off_add(buckets[level].page, buckets[level].inside));
    }
    for (unsigned level = 0; level < HASH_LEVELS; level++) {
        struct bucket *bucket = &buckets[level];
        TRY(level < BUSY_LEVELS ? bucket_read(area, bucket)
                                : bucket_load(area, key, level, bucket));
        if (bucket->page.v == 0)
            continue;
        for (unsigned i = 0; i < BUCKET_CELLS; i++) {
            uint64_t cell = cell_in(bucket->words, i);
            int found =
                cell >> SLOT_BITS == tag ? match(context, (slot_no)(cell % NAMES_AREA_SLOTS)) : 0;
            if (found)
                return found;
        }
    }
    /* A hit is vouched for by its slot's seal. A miss rests on the buckets alone. */
    for (unsigned level = 0; level < HASH_LEVELS; level++)
        if (buckets[level].page.v)
            TRY(bucket_verify(area, &buckets[level]));
    return 0;
}

int hash_insert(const struct area *area, uint64_t key, slot_no slot)
{
    for (unsigned level = 0; level < HASH_LEVELS; level++) {
        struct bucket bucket;
        TRY(bucket_load(area, key, level, &bucket));
        if (bucket.page.v == 0) {
            TRY(area_need_page(area, bucket.page_index, &bucket.page));
            TRY(tx_fill(area->tx, bucket.page, NULL, POOL_PAGE));
            memset(bucket.words, 0, sizeof(bucket.words));
        }
        for (unsigned i = 0; i < BUCKET_CELLS; i++)
            if (cell_in(bucket.words, i) == 0)
                return bucket_set(area, &bucket, i, cell_for(key, slot));
    }
    /* A full area puts a few keys on the fourth level, whose 64 buckets hold 16 each. */
    return -ENOSPC;
}

static bool line_is_empty(const uint64_t *words)
{
    uint64_t any = 0;
    for (unsigned i = 0; i < BUCKET_WORDS; i++)
        any |= words[i];
    return any == 0;
}

/* The first page stays, or a lone file that comes and goes would cost a page of zeros each time. */
static int drop_idle_page(const struct area *area, const struct bucket *bucket)
{
    if (bucket->page_index == PAGE_HASH || !line_is_empty(bucket->words))
        return 0;
    for (uint64_t inside = 0; inside < POOL_PAGE; inside += POOL_LINE) {
        uint64_t words[BUCKET_WORDS];
        TRY(load_line(area, off_add(bucket->page, inside), words));
        if (!line_is_empty(words))
            return 0;
    }
    return area_drop_page(area, bucket->page_index);
}

int hash_remove(const struct area *area, uint64_t key, slot_no slot)
{
    uint64_t wanted = cell_for(key, slot);
    for (unsigned level = 0; level < HASH_LEVELS; level++) {
        struct bucket bucket;
        TRY(bucket_load(area, key, level, &bucket));
        for (unsigned i = 0; bucket.page.v && i < BUCKET_CELLS; i++) {
            if (cell_in(bucket.words, i) != wanted)
                continue;
            TRY(bucket_set(area, &bucket, i, 0));
            return drop_idle_page(area, &bucket);
        }
    }
    return area_damage(area, "an entry is missing from its hash table");
}

int hash_count_page(const struct area *area, pool_off page)
{
    int count = 0;
    for (uint64_t inside = 0; inside < POOL_PAGE; inside += POOL_LINE) {
        uint64_t words[BUCKET_WORDS];
        TRY(load_line(area, off_add(page, inside), words));
        TRY(verify_line(area, off_add(page, inside), words));
        for (unsigned i = 0; i < BUCKET_CELLS; i++)
            count += cell_in(words, i) != 0;
    }
    return count;
}
