/* SANS, inside: making a chosen move, and passes over all areas. */
#ifndef ADAPT_SANS_H
#define ADAPT_SANS_H

#include "names_tree.h"

/* A directory's home, named in a way that outlives the transaction in which it was seen. */
struct home_name {
    snode_id directory;
    uint64_t cookie; /* picks the shard */
};

/* Each is one transaction, which does nothing and gives 0 if the tree has changed meanwhile. */
int sans_move(struct names *names, enum names_move move, struct home_name home,
              unsigned ceiling) MUST_CHECK;
int sans_record_heat(struct names *names, struct home_name home, enum names_heat heat) MUST_CHECK;

/* These need pass_lock, and give the number of moves made. `*warm` says whether any heat is left.
 */
int sans_pass(struct names *names, bool requested, bool *warm) MUST_CHECK;
int sans_restless_pass(struct names *names) MUST_CHECK;

#endif
