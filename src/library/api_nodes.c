/* The public API: s-nodes, roots, types and nodes. */
#include <stdlib.h>

#include "api.h"

adapt_bytes adapt_text(const char *text)
{
    return adapt_bytes_of(text, text ? strlen(text) : 0);
}

static int change(adapt_txn *txn, enum operation operation, const struct request *request,
                  adapt_bytes input, adapt_node *made)
{
    union answer answer;
    TRY(txn_change(txn, operation,
                   &(struct call){.request = *request, .input = input, .answer = &answer}));
    if (made)
        *made = answer.node;
    return 0;
}

#define NO_INPUT adapt_bytes_of(NULL, 0)
#define REQUEST(...) (&(struct request){__VA_ARGS__})

/* ---- S-nodes ---- */

int adapt_snode_create(adapt_txn *txn, uint32_t mode, adapt_node *snode)
{
    return change(txn, OP_SNODE_CREATE, REQUEST(.number = mode), NO_INPUT, snode);
}

int adapt_snode_stat(adapt_txn *txn, adapt_node snode, adapt_snode_info *info)
{
    union answer answer;
    TRY(txn_call(txn, OP_SNODE_STAT, &(struct call){.request.node = snode, .answer = &answer}));
    *info = answer.snode_info;
    return 0;
}

int adapt_snode_chmod(adapt_txn *txn, adapt_node snode, uint32_t mode)
{
    return change(txn, OP_SNODE_CHMOD, REQUEST(.node = snode, .number = mode), NO_INPUT, NULL);
}

int adapt_snode_chown(adapt_txn *txn, adapt_node snode, uint32_t uid, uint32_t gid)
{
    return change(txn, OP_SNODE_CHOWN, REQUEST(.node = snode, .number = uid, .size = gid), NO_INPUT,
                  NULL);
}

int adapt_snode_delete(adapt_txn *txn, adapt_node snode)
{
    return change(txn, OP_SNODE_DELETE, REQUEST(.node = snode), NO_INPUT, NULL);
}

int adapt_snode_discard(adapt_txn *txn, adapt_node snode)
{
    return change(txn, OP_SNODE_DISCARD, REQUEST(.node = snode), NO_INPUT, NULL);
}

int adapt_snode_next(adapt_txn *txn, adapt_node *snode)
{
    union answer answer;
    TRY(txn_call(txn, OP_SNODE_NEXT, &(struct call){.request.node = *snode, .answer = &answer}));
    *snode = answer.node;
    return 0;
}

/* ---- Roots and types ---- */

int adapt_root_get(adapt_txn *txn, const char *name, adapt_node *snode)
{
    union answer answer;
    TRY(txn_call(txn, OP_ROOT_GET, &(struct call){.input = adapt_text(name), .answer = &answer}));
    *snode = answer.node;
    return 0;
}

int adapt_root_create(adapt_txn *txn, const char *name, adapt_node snode)
{
    return change(txn, OP_ROOT_CREATE, REQUEST(.node = snode), adapt_text(name), NULL);
}

int adapt_root_delete(adapt_txn *txn, const char *name)
{
    return change(txn, OP_ROOT_DELETE, REQUEST(.size = 0), adapt_text(name), NULL);
}

int adapt_type_find(adapt_txn *txn, const char *name, adapt_type *type)
{
    union answer answer;
    TRY(txn_call(txn, OP_TYPE_FIND, &(struct call){.input = adapt_text(name), .answer = &answer}));
    type->id = (uint32_t)answer.number;
    return 0;
}

int adapt_type_define(adapt_txn *txn, const char *name, adapt_type *type)
{
    int result = adapt_type_find(txn, name, type);
    if (result != ADAPT_NOT_FOUND)
        return result;
    union answer answer;
    TRY(txn_change(txn, OP_TYPE_DEFINE,
                   &(struct call){.input = adapt_text(name), .answer = &answer}));
    type->id = (uint32_t)answer.number;
    return 0;
}

int adapt_type_name(adapt_txn *txn, adapt_type type, char name[ADAPT_NAME_MAX + 1])
{
    struct call call = {.request = {.type = type.id, .size = ADAPT_NAME_MAX + 1}, .buffer = name};
    return name ? txn_call(txn, OP_TYPE_NAME, &call) : ADAPT_INVALID;
}

/* ---- Nodes ---- */

int adapt_node_create(adapt_txn *txn, adapt_node snode, uint32_t tag, const void *data, size_t size,
                      adapt_node *node)
{
    if (size > ADAPT_NODE_SIZE_MAX)
        return ADAPT_TOO_BIG;
    return change(txn, OP_NODE_CREATE, REQUEST(.node = snode, .type = tag, .size = size),
                  adapt_bytes_of(data, data ? size : 0), node);
}

int adapt_node_stat(adapt_txn *txn, adapt_node node, adapt_node_info *info)
{
    union answer answer;
    TRY(txn_call(txn, OP_NODE_STAT, &(struct call){.request.node = node, .answer = &answer}));
    *info = answer.node_info;
    return 0;
}

int adapt_node_read(adapt_txn *txn, adapt_node node, uint32_t tag, size_t offset, void *out,
                    size_t size)
{
    char nothing;
    struct call call = {.request = {.node = node, .type = tag, .number = offset, .size = size},
                        .buffer = size ? out : &nothing};
    return call.buffer ? txn_call(txn, OP_NODE_READ, &call) : ADAPT_INVALID;
}

int adapt_node_write(adapt_txn *txn, adapt_node node, uint32_t tag, size_t offset, const void *data,
                     size_t size)
{
    if (size > ADAPT_NODE_SIZE_MAX || (!data && size > 0))
        return data ? ADAPT_RANGE : ADAPT_INVALID;
    return change(txn, OP_NODE_WRITE, REQUEST(.node = node, .type = tag, .number = offset),
                  adapt_bytes_of(data, size), NULL);
}

int adapt_node_resize(adapt_txn *txn, adapt_node node, uint32_t tag, size_t size)
{
    return change(txn, OP_NODE_RESIZE, REQUEST(.node = node, .type = tag, .size = size), NO_INPUT,
                  NULL);
}

int adapt_node_retag(adapt_txn *txn, adapt_node node, uint32_t tag, uint32_t new_tag)
{
    return change(txn, OP_NODE_RETAG, REQUEST(.node = node, .type = tag, .number = new_tag),
                  NO_INPUT, NULL);
}

int adapt_node_delete(adapt_txn *txn, adapt_node node)
{
    return change(txn, OP_NODE_DELETE, REQUEST(.node = node), NO_INPUT, NULL);
}

/* The channel takes over a copy, and frees it when views end. */
static int keep_copy(struct channel *channel, struct vec *copy)
{
    void **slot = vec_append(&channel->copies, sizeof(*slot), 1);
    if (!slot)
        return ADAPT_NO_MEMORY;
    *slot = copy->items;
    return 0;
}

int adapt_node_view(adapt_txn *txn, adapt_node node, uint32_t tag, adapt_bytes *bytes)
{
    struct vec copy = {0};
    struct call call = {.request = {.node = node, .type = tag, .size = UINT64_MAX}, .heap = &copy};
    int result = txn_call(txn, OP_NODE_VIEW, &call);
    if (result == 0 && copy.on_heap)
        result = keep_copy(txn->channel, &copy);
    if (result < 0)
        vec_free(&copy);
    else
        *bytes = call.output;
    return result;
}

void adapt_node_prefetch(adapt_txn *txn, adapt_node node, size_t size)
{
    const struct engine *engine = txn ? txn->channel->pool->engine : NULL;
    if (engine)
        node_prefetch(engine->graph, NODE(node.id), size);
}

int adapt_node_borrow(adapt_txn *txn, adapt_node node, uint32_t tag, void *spare, size_t capacity,
                      adapt_bytes *bytes)
{
    struct call call = {.request = {.node = node, .type = tag, .size = capacity}, .buffer = spare};
    TRY(spare ? txn_call(txn, OP_NODE_VIEW, &call) : ADAPT_INVALID);
    *bytes = call.output;
    return 0;
}
