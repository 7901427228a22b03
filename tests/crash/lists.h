/* Shorthand for the simulator's own bookkeeping, which may not fail. */
#ifndef ADAPT_TESTS_LISTS_H
#define ADAPT_TESTS_LISTS_H

#include "base.h"

/* The simulator's own failures are not the engine's, and may happen on any thread. */
#define REQUIRE(condition) ((condition) ? (void)0 : simulator_broke(#condition, __FILE__, __LINE__))
_Noreturn void simulator_broke(const char *condition, const char *file, int line);

#define PUSH(type, vec, ...)                                                                       \
    do {                                                                                           \
        type pushed_ = {__VA_ARGS__};                                                              \
        type *place_ = vec_append(vec, sizeof(type), 1);                                           \
        REQUIRE(place_ != NULL);                                                                   \
        *place_ = pushed_;                                                                         \
    } while (0)

#define FOR_EACH(type, item, vec)                                                                  \
    for (__typeof__(type) *(item) = (vec)->items;                                                  \
         (item) && (item) < (type *)(vec)->items + (vec)->count; (item)++)

#endif
