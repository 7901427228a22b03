/* Loads and stores of metadata: a transaction's own lines, laid over the pool. */
#include "journal_private.h"

#include <stdlib.h>
#include <string.h>

/* Up to this many lines, searching them in turn is quicker than keeping an index. */
#define LINEAR_MAX 32U

struct tx_undo {
    size_t number;
    struct tx_line line;
};

static uint64_t line_hash(uint64_t line_at)
{
    return (line_at / POOL_LINE * 0x9e3779b97f4a7c15U) >> 32;
}

static uint64_t line_offset(const struct tx_line *line)
{
    return line->tag >> ENTRY_OFFSET_SHIFT;
}

/* The slot of the index that holds this line, or the empty one where it would go. */
static inline struct tx_slot *index_slot(const struct tx *tx, uint64_t line_at)
{
    const struct tx_line *lines = tx->lines.items;
    uint32_t hash = (uint32_t)line_hash(line_at);
    for (uint64_t probe = hash;; probe++) {
        struct tx_slot *slot = &tx->index[probe & (tx->index_size - 1)];
        if (slot->number == 0 ||
            (slot->hash == hash && line_offset(&lines[slot->number - 1]) == line_at))
            return slot;
    }
}

static void index_add(const struct tx *tx, size_t number)
{
    uint64_t line_at = line_offset((const struct tx_line *)tx->lines.items + number);
    *index_slot(tx, line_at) = (struct tx_slot){(uint32_t)line_hash(line_at), (uint32_t)number + 1};
}

static inline struct tx_line *find_line(const struct tx *tx, uint64_t line_at)
{
    uint64_t bit = line_hash(line_at) >> 24;
    if (!(tx->filter[bit / 64] >> (bit % 64) & 1))
        return NULL;
    struct tx_line *lines = tx->lines.items;
    if (tx->index) {
        uint32_t number = index_slot(tx, line_at)->number;
        return number ? &lines[number - 1] : NULL;
    }
    for (size_t i = tx->lines.count; i-- > 0;)
        if (line_offset(&lines[i]) == line_at)
            return &lines[i];
    return NULL;
}

static int grow_index(struct tx *tx)
{
    size_t size = tx->index ? tx->index_size * 4 : (size_t)LINEAR_MAX * 8;
    struct tx_slot *index = size <= UINT32_MAX ? calloc(size, sizeof *index) : NULL;
    if (!index)
        return -ENOMEM;
    free(tx->index);
    tx->index = index;
    tx->index_size = size;
    for (size_t i = 0; i < tx->lines.count; i++)
        index_add(tx, i);
    return 0;
}

static struct tx_line *add_line(struct tx *tx, uint64_t line_at)
{
    if (tx->lines.count >= (tx->index ? tx->index_size / 2 : LINEAR_MAX) && grow_index(tx) < 0)
        return NULL;
    struct tx_line *line = vec_append(&tx->lines, sizeof *line, 1);
    if (!line)
        return NULL;
    line->tag = line_at << ENTRY_OFFSET_SHIFT;
    if (tx->index)
        index_add(tx, tx->lines.count - 1);
    uint64_t bit = line_hash(line_at) >> 24;
    tx->filter[bit / 64] |= (uint64_t)1 << (bit % 64);
    /* The commit will store to it, and by then it can be in the cache. */
    __builtin_prefetch(tx->pool->meta + line_at, 1);
    return line;
}

static struct tx_line *line_for_store(struct tx *tx, uint64_t line_at)
{
    struct tx_line *line = find_line(tx, line_at);
    if (!line)
        return add_line(tx, line_at);
    size_t number = (size_t)(line - (struct tx_line *)tx->lines.items);
    if (number < tx->outer_lines) {
        struct tx_undo *undo = vec_append(&tx->undo, sizeof *undo, 1);
        if (!undo)
            return NULL;
        *undo = (struct tx_undo){number, *line};
    }
    return line;
}

void overlay_rewind(struct tx *tx, size_t lines, size_t undo)
{
    struct tx_line *all = tx->lines.items;
    while (tx->undo.count > undo) {
        const struct tx_undo *saved = (struct tx_undo *)tx->undo.items + --tx->undo.count;
        all[saved->number] = saved->line;
    }
    /* The newest entry of an open-addressed table can simply be cleared. */
    for (size_t i = tx->lines.count; tx->index && i > lines; i--)
        index_slot(tx, line_offset(&all[i - 1]))->number = 0;
    tx->lines.count = lines;
}

void overlay_clear(struct tx *tx)
{
    if (tx->index)
        free(tx->index);
    tx->index = NULL;
    tx->lines.count = 0;
    tx->undo.count = 0;
    tx->outer_lines = 0;
    memset(tx->filter, 0, sizeof tx->filter);
}

/* The words of a line that the bytes [from, to) of it touch. */
static unsigned words_of(uint64_t from, uint64_t to)
{
    return (ENTRY_MASK << (from / 8)) & (ENTRY_MASK >> (7 - (to - 1) / 8));
}

static void lay_over(const struct tx *tx, uint64_t at, uint8_t *out, size_t size)
{
    uint64_t end = at + size;
    for (uint64_t line_at = round_down(at, POOL_LINE); line_at < end; line_at += POOL_LINE) {
        const struct tx_line *line = find_line(tx, line_at);
        if (!line)
            continue;
        uint64_t from = MAX(at, line_at) - line_at;
        uint64_t to = MIN(end - line_at, POOL_LINE);
        for (unsigned mask = (unsigned)line->tag & words_of(from, to); mask; mask &= mask - 1) {
            uint64_t word = (uint64_t)__builtin_ctz(mask);
            uint64_t first = MAX(from, word * 8);
            uint64_t count = MIN(to, word * 8 + 8) - first;
            if (count == 8)
                memcpy(out + (line_at + first - at), &line->words[word], 8);
            else
                memcpy(out + (line_at + first - at), (const uint8_t *)line->words + first, count);
        }
    }
}

/* Most units lie in one line, and a transaction has stored all of one or none of it. */
static inline bool load_in_line(const struct tx *tx, uint64_t at, void *out, size_t size)
{
    uint64_t first = at % POOL_LINE;
    if (first + size > POOL_LINE || size == 0)
        return false;
    const struct tx_line *line = find_line(tx, at - first);
    unsigned words = words_of(first, first + size);
    if (!line || (line->tag & words) == 0)
        copy_racy(out, tx->pool->meta + at, size);
    else if ((line->tag & words) == words)
        memcpy(out, (const uint8_t *)line->words + first, size);
    else
        return false;
    return true;
}

static int load(struct tx *tx, pool_off at, void *out, size_t size, const char *what)
{
    if (!pool_holds(tx->pool, at, size))
        return tx_damage(tx, at, what, "it lies outside the pool");
    if (tx->lines.count > 0 && load_in_line(tx, at.v, out, size))
        return 0;
    copy_racy(out, tx->pool->meta + at.v, size);
    if (tx->lines.count > 0 && size > 0)
        lay_over(tx, at.v, out, size);
    return 0;
}

int tx_load_bytes(struct tx *tx, pool_off at, void *out, size_t size)
{
    return load(tx, at, out, size, "run of bytes");
}

int tx_load(struct tx *tx, pool_off at, void *unit, size_t size, const char *what)
{
    uint32_t seal = 0;
    TRY(load(tx, at, unit, size, what));
    memcpy(&seal, unit, sizeof seal);
    if (seal != unit_seal(tx->pool->super.seed, at, unit, size))
        return tx_damage(tx, at, what, "bad checksum");
    return 0;
}

int tx_load_word(struct tx *tx, pool_off at, uint64_t *value, const char *what)
{
    *value = 0;
    if (at.v % 8 != 0 || !pool_holds(tx->pool, at, 8))
        return tx_damage(tx, at, what, "it is misaligned or outside the pool");
    const struct tx_line *line = tx->lines.count ? find_line(tx, at.v & ~(POOL_LINE - 1)) : NULL;
    uint64_t number = at.v % POOL_LINE / 8;
    uint64_t word = line && (line->tag >> number & 1)
                        ? line->words[number]
                        : load_racy((const uint64_t *)(tx->pool->meta + at.v));
    return word_decode(at, word, value) ? 0 : tx_damage(tx, at, what, "bad checksum");
}

const void *tx_peek(struct tx *tx, pool_off at, size_t size)
{
    if (!pool_holds(tx->pool, at, size))
        return NULL;
    uint64_t end = tx->lines.count && size ? at.v + size : 0;
    for (uint64_t line_at = round_down(at.v, POOL_LINE); line_at < end; line_at += POOL_LINE) {
        const struct tx_line *line = find_line(tx, line_at);
        if (line &&
            (line->tag & words_of(MAX(at.v, line_at) - line_at, MIN(end - line_at, POOL_LINE))))
            return NULL;
    }
    return tx->pool->meta + at.v;
}

/* A word that is stored only in part keeps the rest of what the pool holds. */
static void complete_word(const struct tx *tx, struct tx_line *line, uint64_t byte)
{
    uint64_t word = byte / 8;
    if (byte % 8 != 0 && !(line->tag >> word & 1))
        copy_racy(&line->words[word], tx->pool->meta + line_offset(line) + word * 8, 8);
}

int tx_store_bytes(struct tx *tx, pool_off at, const void *from, size_t size)
{
    assert(tx->mode == TX_WRITING);
    if (!journal_may_store(tx->journal, at, size))
        return tx_damage(tx, at, "place to store to", "it lies outside the heap");
    const uint8_t *next = from;
    for (uint64_t to = at.v, end = at.v + size; to < end;) {
        uint64_t first = to % POOL_LINE;
        uint64_t count = MIN(end - to, POOL_LINE - first);
        struct tx_line *line = line_for_store(tx, to - first);
        if (!line)
            return tx_fail(tx, -ENOMEM);
        if (count == POOL_LINE) {
            memcpy(line->words, next, POOL_LINE);
        } else if ((first | count) % 8 == 0) {
            for (uint64_t done = 0; done < count; done += 8)
                memcpy(&line->words[(first + done) / 8], next + done, 8);
        } else {
            complete_word(tx, line, first);
            complete_word(tx, line, first + count);
            memcpy((uint8_t *)line->words + first, next, count);
        }
        line->tag |= words_of(first, first + count);
        next += count;
        to += count;
    }
    return 0;
}

int tx_store(struct tx *tx, pool_off at, void *unit, size_t size)
{
    uint32_t seal = unit_seal(tx->pool->super.seed, at, unit, size);
    memcpy(unit, &seal, sizeof seal);
    return tx_store_bytes(tx, at, unit, size);
}

int tx_store_word(struct tx *tx, pool_off at, uint64_t value)
{
    /* Values are often computed from what the pool held, so this is damage and not a mistake. */
    if (value > WORD_VALUE_MAX || at.v % 8 != 0)
        return tx_damage(tx, at, "word to store", "it is misaligned or out of range");
    uint64_t word = word_encode(at, value);
    return tx_store_bytes(tx, at, &word, sizeof word);
}
