/* The public API: the names and meanings of errors. */
#include <string.h>

#include "library.h"

#define NAMED(error, text)                                                                         \
    {                                                                                              \
        error, #error, text                                                                        \
    }

static const struct meaning {
    int error;
    const char *name;
    const char *text;
} meanings[] = {
    NAMED(ADAPT_NOT_FOUND, "it does not exist"),
    NAMED(ADAPT_EXISTS, "it exists already"),
    NAMED(ADAPT_STALE, "the handle names no node, or one that has been deleted"),
    NAMED(ADAPT_WRONG_TAG, "the node has another type tag"),
    NAMED(ADAPT_HAS_EDGES, "it still has edges; delete those first"),
    NAMED(ADAPT_HAS_NODES, "the s-node still has nodes; delete those first, or discard it"),
    NAMED(ADAPT_FOREIGN, "the target is inside another s-node, or in another pool"),
    NAMED(ADAPT_DENIED, "permission denied; ask its owner, or root"),
    NAMED(ADAPT_READ_ONLY, "the transaction or the pool is read-only"),
    NAMED(ADAPT_KEY_TOO_LONG, "the key or name is too long"),
    NAMED(ADAPT_TOO_BIG, "the node or value is too big"),
    NAMED(ADAPT_TOO_MANY, "there are too many edges or edge types"),
    NAMED(ADAPT_RANGE, "the bytes are past the end of the node or of the buffer"),
    NAMED(ADAPT_INVALID, "an argument is invalid"),
    NAMED(ADAPT_IN_USE, "another process has the pool open; mount it to share it"),
    NAMED(ADAPT_THREAD_BUSY, "this thread has a transaction open in the pool; end it, or nest"),
    NAMED(ADAPT_FULL, "the pool is full; delete something, or grow it"),
    NAMED(ADAPT_NO_MEMORY, "there is not enough memory"),
    NAMED(ADAPT_DAMAGED, "the pool or a structure in it is damaged; run fsck.adaptfs"),
    NAMED(ADAPT_CONFLICT, "another transaction got in the way; run this one again"),
    NAMED(ADAPT_EXPIRED, "the transaction stayed open too long for a mount; keep it brief"),
    NAMED(ADAPT_DISCONNECTED, "the mount's daemon has gone; open the pool again"),
};

static const struct meaning *meaning_of(int error)
{
    for (size_t i = 0; i < COUNT_OF(meanings); i++)
        if (meanings[i].error == error)
            return &meanings[i];
    return NULL;
}

const char *adapt_strerror(int error)
{
    const struct meaning *meaning = meaning_of(error);
    if (meaning || error >= 0)
        return meaning ? meaning->text : "no error";
    const char *text = error > -4096 ? strerrordesc_np(-error) : NULL;
    return text ? text : "unknown error";
}

const char *adapt_error_name(int error)
{
    const struct meaning *meaning = meaning_of(error);
    if (meaning || error >= 0)
        return meaning ? meaning->name : "ADAPT_OK";
    const char *name = error > -4096 ? strerrorname_np(-error) : NULL;
    return name ? name : "ADAPT_UNKNOWN";
}

const char *adapt_version(void)
{
    return ADAPT_VERSION;
}
