/* Opening, making and dropping a named structure. */
#include <stdio.h>
#include <string.h>

#include "named.h"

struct root_name {
    char text[ADAPT_NAME_MAX + 1];
};

static int root_name(const struct named_kind *kind, const char *name, struct root_name *root)
{
    if (!name || !name[0])
        return ADAPT_INVALID;
    if (strlen(name) > NAMED_NAME_MAX)
        return ADAPT_KEY_TOO_LONG;
    (void)snprintf(root->text, sizeof(root->text), "%s%s", kind->prefix, name);
    return 0;
}

int named_open(adapt_txn *txn, const struct named_kind *kind, const char *name, struct named *out)
{
    struct root_name root;
    PASS(root_name(kind, name, &root));
    PASS(adapt_root_get(txn, root.text, &out->snode));
    int result = adapt_type_find(txn, kind->type_name, &out->type);
    if (result == 0)
        result = adapt_edge_follow(txn, out->snode, adapt_plain(out->type), &out->anchor);
    if (result == 0)
        result = adapt_node_read(txn, out->anchor, kind->anchor_tag, 0, NULL, 0);
    return result == ADAPT_NOT_FOUND || result == ADAPT_STALE ? ADAPT_WRONG_TAG : result;
}

static int make(adapt_txn *txn, const struct named_kind *kind, const char *root, uint32_t mode,
                adapt_bytes anchor, struct named *out)
{
    PASS(adapt_snode_create(txn, 0600, &out->snode));
    PASS(adapt_type_define(txn, kind->type_name, &out->type));
    PASS(adapt_node_create(txn, out->snode, kind->anchor_tag, anchor.data, anchor.size,
                           &out->anchor));
    PASS(adapt_edge_create(txn, out->snode, adapt_plain(out->type), out->anchor));
    PASS(adapt_root_create(txn, root, out->snode));
    return adapt_snode_chmod(txn, out->snode, mode);
}

/* Ends a nested transaction as its work went, and passes a failure of the pool on to the outer. */
static int end_nested(adapt_txn *outer, adapt_txn *inner, int result)
{
    if (result >= 0)
        return adapt_commit(inner);
    int failure = adapt_validate(inner);
    adapt_abort(inner);
    return failure < 0 ? adapt_fail(outer, failure) : result;
}

int named_create(adapt_txn *txn, const struct named_kind *kind, const char *name, uint32_t mode,
                 adapt_bytes anchor, struct named *out)
{
    int result = named_open(txn, kind, name, out);
    if (result != ADAPT_NOT_FOUND)
        return result;
    struct root_name root;
    adapt_txn *inner;
    PASS(root_name(kind, name, &root));
    PASS(adapt_nest(txn, &inner));
    return end_nested(txn, inner, make(inner, kind, root.text, mode, anchor, out));
}

int named_drop(adapt_txn *txn, const struct named_kind *kind, const char *name)
{
    struct named named;
    struct root_name root;
    adapt_txn *inner;
    PASS(named_open(txn, kind, name, &named));
    PASS(root_name(kind, name, &root));
    PASS(adapt_nest(txn, &inner));
    int result = adapt_root_delete(inner, root.text);
    return end_nested(txn, inner, result < 0 ? result : adapt_snode_discard(inner, named.snode));
}
