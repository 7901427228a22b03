/* Two counts for each of many IDs, in DRAM. All zeros is an empty tally. */
#ifndef ADAPT_TALLY_H
#define ADAPT_TALLY_H

#include "base.h"

struct tally_entry {
    uint64_t id; /* 0 where the table has no entry */
    uint32_t in, out;
};

struct tally {
    struct tally_entry *entries;
    size_t capacity, count;
};

/* NULL if there is none. An entry stays in place until the next tally_add. */
struct tally_entry *tally_find(const struct tally *tally, uint64_t id);
/* Finds the entry or makes it, with zero counts. NULL when memory is short. */
struct tally_entry *tally_add(struct tally *tally, uint64_t id);
void tally_free(struct tally *tally);

#endif
