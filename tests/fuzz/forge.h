/* Changes structures in a pool and gives them valid checksums, so that the parsers get to see them.
 */
#ifndef ADAPT_TESTS_FORGE_H
#define ADAPT_TESTS_FORGE_H

#include "specimen.h"

#define FORGE_FAMILIES_MAX 40

/* The specimen's checked structures, found by their checks, in families of one kind and size. */
struct forge {
    uint64_t seed;
    struct family {
        unsigned check; /* how its members are checked */
        enum space_kind kind;
        uint64_t size;
        struct vec places; /* uint64_t */
    } families[FORGE_FAMILIES_MAX];
    unsigned family_count;
};

/* One change, as the fuzzer spells it. Every value of every field means something. */
struct forgery {
    uint8_t family;
    uint8_t manner;
    uint16_t member;
    uint16_t offset;
    uint16_t other; /* a second member, to copy from */
    uint64_t value;
};

void forge_init(struct forge *forge, const struct specimen *specimen);
void forge_apply(const struct forge *forge, uint8_t *pool, const struct forgery *forgery);

/* The first byte chooses what is done to the pool, and the rest are forgeries. */
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

#endif
