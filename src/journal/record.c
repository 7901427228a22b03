/* The entries of a record: writing them, spilling them, and reading them back. */
#include "journal_private.h"

#include <stdlib.h>
#include <string.h>

#define SPILL_BLOCK_MAX MIB
#define NOTE_WORDS (sizeof(struct tx_note) / sizeof(uint64_t))

static size_t line_words(const struct tx_line *line)
{
    /* Not the builtin, which is a library call on a baseline x86-64. */
    static const uint8_t bits[16] = {0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4};
    return (size_t)1 + bits[line->tag & 15] + bits[line->tag >> 4 & 15];
}

static size_t data_words(const struct tx_data *data)
{
    return 2 + (data->from ? divide_up(data->size, sizeof(uint64_t)) : 0);
}

size_t record_size(const struct tx *tx)
{
    size_t words = tx->notes.count * (1 + NOTE_WORDS);
    for (size_t i = 0; i < tx->lines.count; i++)
        words += line_words((const struct tx_line *)tx->lines.items + i);
    for (size_t i = 0; i < tx->data.count; i++)
        words += data_words((const struct tx_data *)tx->data.items + i);
    return sizeof(struct record_head) + words * sizeof(uint64_t);
}

static uint64_t *encode_line(uint64_t *out, const struct tx_line *line)
{
    *out++ = line->tag;
    if ((line->tag & ENTRY_MASK) == ENTRY_MASK)
        return mempcpy(out, line->words, POOL_LINE);
    for (unsigned mask = line->tag & ENTRY_MASK; mask; mask &= mask - 1)
        *out++ = line->words[__builtin_ctz(mask)];
    return out;
}

static uint64_t *encode_data(uint64_t *out, const struct tx_data *data)
{
    uint64_t *end = out + data_words(data);
    end[-1] = 0;
    out[0] = entry_word(data->wipes ? ENTRY_WIPE : data->from ? ENTRY_DATA : ENTRY_ZEROS, data->at);
    out[1] = data->size;
    if (data->from)
        memcpy(out + 2, data->from, data->size);
    return end;
}

static uint64_t *encode_note(uint64_t *out, const struct tx_note *note)
{
    *out++ = entry_word(ENTRY_NOTE, OFF(0));
    memcpy(out, note, sizeof *note);
    return out + NOTE_WORDS;
}

void record_encode(const struct tx *tx, uint64_t *entries)
{
    for (size_t i = 0; i < tx->lines.count; i++)
        entries = encode_line(entries, (const struct tx_line *)tx->lines.items + i);
    for (size_t i = 0; i < tx->data.count; i++)
        entries = encode_data(entries, (const struct tx_data *)tx->data.items + i);
    for (size_t i = 0; i < tx->notes.count; i++)
        entries = encode_note(entries, (const struct tx_note *)tx->notes.items + i);
}

/* ---- Entries that do not fit in a record go to blocks of space that the allocator lends. ---- */

struct spill {
    struct tx *tx;
    struct vec *references;
    uint64_t *start;
    uint64_t *next;
    uint64_t *end;
    pool_off at;
    uint64_t expected; /* bytes still to come, about */
};

static int spill_flush(struct spill *spill)
{
    uint64_t size = (uint64_t)(spill->next - spill->start) * sizeof(uint64_t);
    if (size == 0)
        return 0;
    uint64_t *reference = vec_append(spill->references, sizeof(uint64_t), 3);
    if (!reference)
        return -ENOMEM;
    reference[0] = entry_word(ENTRY_SPILL, spill->at);
    reference[1] = size;
    reference[2] = hash_bytes(spill->start, size, spill->tx->journal->seed);
    spill->expected -= MIN(spill->expected, size);
    spill->next = spill->start;
    return tx_fill_data(spill->tx, spill->at, spill->start, size);
}

static int spill_make_room(struct spill *spill, size_t words)
{
    const struct journal_space *space = &spill->tx->journal->space;
    if ((size_t)(spill->end - spill->next) >= words)
        return 0;
    TRY(spill_flush(spill));
    uint64_t size = MIN(SPILL_BLOCK_MAX, round_up(spill->expected + KIB, POOL_PAGE));
    TRY(space->lend(space->context, spill->tx, &spill->at, &size));
    spill->end = spill->start + size / sizeof(uint64_t);
    return 0;
}

static int spill_data(struct spill *spill, struct tx_data rest)
{
    while (rest.size > 0) {
        TRY(spill_make_room(spill, 3));
        struct tx_data piece = rest;
        if (rest.from) {
            piece.size = MIN(rest.size, (size_t)(spill->end - spill->next - 2) * sizeof(uint64_t));
            rest.from = (const char *)rest.from + piece.size;
        }
        spill->next = encode_data(spill->next, &piece);
        rest.at = off_add(rest.at, piece.size);
        rest.size -= piece.size;
    }
    return 0;
}

static int spill_all(struct spill *spill)
{
    const struct tx *tx = spill->tx;
    for (size_t i = 0; i < tx->lines.count; i++) {
        const struct tx_line *line = (const struct tx_line *)tx->lines.items + i;
        TRY(spill_make_room(spill, line_words(line)));
        spill->next = encode_line(spill->next, line);
    }
    for (size_t i = 0; i < tx->data.count; i++)
        TRY(spill_data(spill, ((const struct tx_data *)tx->data.items)[i]));
    /* Last, since each block that is lent adds a note of its own. */
    for (size_t i = 0; i < tx->notes.count; i++) {
        TRY(spill_make_room(spill, 1 + NOTE_WORDS));
        spill->next = encode_note(spill->next, (const struct tx_note *)tx->notes.items + i);
    }
    return spill_flush(spill);
}

int record_spill(struct tx *tx, struct vec *references)
{
    uint64_t *block = malloc(SPILL_BLOCK_MAX);
    if (!block)
        return -ENOMEM;
    struct spill spill = {tx, references, block, block, block, OFF(0), record_size(tx)};
    int result = spill_all(&spill);
    free(block);
    return result;
}

/* ---- Reading ---- */

static const uint64_t *decode_line(const uint64_t *next, const uint64_t *end, struct entry *entry)
{
    entry->size = POOL_LINE;
    for (unsigned mask = entry->mask; mask; mask &= mask - 1) {
        if (next == end)
            return NULL;
        entry->words[__builtin_ctz(mask)] = *next++;
    }
    return entry->at.v % POOL_LINE == 0 ? next : NULL;
}

/* Returns what follows the entry, or NULL if it has a bad shape. */
static const uint64_t *decode(const uint64_t *next, const uint64_t *end, struct entry *entry)
{
    uint64_t word = *next++;
    size_t left = (size_t)(end - next);
    entry->type = (enum entry_type)(word >> ENTRY_TYPE_SHIFT);
    entry->at = entry_offset(word);
    entry->mask = word & ENTRY_MASK;
    entry->size = left ? next[0] : 0;
    entry->bytes = NULL;
    switch (entry->type) {
    case ENTRY_LINE:
        return decode_line(next, end, entry);
    case ENTRY_DATA:
        if (left < 1 || entry->size > (left - 1) * sizeof word)
            return NULL;
        entry->bytes = next + 1;
        return next + 1 + divide_up(entry->size, sizeof word);
    case ENTRY_ZEROS:
        return left >= 1 ? next + 1 : NULL;
    case ENTRY_WIPE:
        return entry->size > 0 && entry->size <= POOL_PAGE ? next + 1 : NULL;
    case ENTRY_NOTE:
        entry->bytes = next;
        return left >= NOTE_WORDS ? next + NOTE_WORDS : NULL;
    case ENTRY_SPILL:
        if (left < 2 || (entry->at.v | entry->size) % sizeof word != 0)
            return NULL;
        entry->words[0] = next[1];
        return next + 2;
    default:
        return NULL;
    }
}

static int walk(struct journal *journal, const uint64_t *next, uint64_t size, entry_fn *visit,
                void *context)
{
    const uint64_t *end = next + size / sizeof *next;
    while (next < end) {
        struct entry entry;
        next = decode(next, end, &entry);
        if (!next ||
            (entry.type != ENTRY_NOTE && !journal_may_store(journal, entry.at, entry.size)))
            return -EUCLEAN;
        TRY(visit(journal, &entry, context));
    }
    return 0;
}

struct visitor {
    entry_fn *visit;
    void *context;
};

static int visit_plain(struct journal *journal, const struct entry *entry, void *context)
{
    const struct visitor *visitor = context;
    if (entry->type == ENTRY_SPILL)
        return -EUCLEAN;
    return visitor->visit ? visitor->visit(journal, entry, visitor->context) : 0;
}

static int visit_or_follow(struct journal *journal, const struct entry *entry, void *context)
{
    if (entry->type != ENTRY_SPILL)
        return visit_plain(journal, entry, context);
    const uint64_t *block = (const uint64_t *)(journal->pool->data + entry->at.v);
    if (hash_bytes(block, entry->size, journal->seed) != entry->words[0])
        return -EUCLEAN;
    return walk(journal, block, entry->size, visit_plain, context);
}

int record_walk(struct journal *journal, const struct record_head *head, entry_fn *visit,
                void *context)
{
    struct visitor visitor = {visit, context};
    return walk(journal, (const uint64_t *)(head + 1), head->size - sizeof *head, visit_or_follow,
                &visitor);
}
