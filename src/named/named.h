/*
 * What the key-value store and the B+tree share: each is an s-node under a named root, with one
 * anchor node that a plain edge leads to. Like them, this is written on the public API alone.
 *
 * Locking: that of the caller's transaction.
 */
#ifndef ADAPT_NAMED_H
#define ADAPT_NAMED_H

#include <adapt/adapt.h>

/* Returns from the calling function if the call gives an error. */
#define PASS(call)                                                                                 \
    do {                                                                                           \
        int pass_result_ = (call);                                                                 \
        if (pass_result_ < 0)                                                                      \
            return pass_result_;                                                                   \
    } while (0)

#define NAMED_NAME_MAX 240

struct named_kind {
    const char *prefix;    /* of its roots */
    const char *type_name; /* of all its edges */
    uint32_t anchor_tag;
};

struct named {
    adapt_node snode;
    adapt_node anchor;
    adapt_type type;
};

/* ADAPT_WRONG_TAG if the root leads to something else. */
int named_open(adapt_txn *txn, const struct named_kind *kind, const char *name, struct named *out);
/* Opens it, or makes it with these bytes in its anchor. */
int named_create(adapt_txn *txn, const struct named_kind *kind, const char *name, uint32_t mode,
                 adapt_bytes anchor, struct named *out);
int named_drop(adapt_txn *txn, const struct named_kind *kind, const char *name);

#endif
