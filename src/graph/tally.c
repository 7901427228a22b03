/* Open addressing, as a tally may hold an entry for each of tens of millions of nodes. */
#include <stdlib.h>

#include "tally.h"

static struct tally_entry *probe(const struct tally *tally, uint64_t id)
{
    size_t index = hash_mix(id);
    for (;; index++) {
        struct tally_entry *entry = &tally->entries[index & (tally->capacity - 1)];
        if (entry->id == id || entry->id == 0)
            return entry;
    }
}

struct tally_entry *tally_find(const struct tally *tally, uint64_t id)
{
    struct tally_entry *entry = tally->capacity ? probe(tally, id) : NULL;
    return entry && entry->id ? entry : NULL;
}

static bool grow(struct tally *tally)
{
    struct tally larger = {.capacity = MAX(256, 2 * tally->capacity), .count = tally->count};
    larger.entries = calloc(larger.capacity, sizeof(*larger.entries));
    if (!larger.entries)
        return false;
    for (size_t i = 0; i < tally->capacity; i++)
        if (tally->entries[i].id)
            *probe(&larger, tally->entries[i].id) = tally->entries[i];
    free(tally->entries);
    *tally = larger;
    return true;
}

struct tally_entry *tally_add(struct tally *tally, uint64_t id)
{
    assert(id != 0);
    if (4 * tally->count >= 3 * tally->capacity && !grow(tally))
        return NULL;
    struct tally_entry *entry = probe(tally, id);
    tally->count += entry->id == 0;
    entry->id = id;
    return entry;
}

void tally_free(struct tally *tally)
{
    free(tally->entries);
    *tally = (struct tally){0};
}
