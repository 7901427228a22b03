/* File system operations as data, so that the engine and the model can each carry them out. */
#ifndef ADAPT_TESTS_OP_H
#define ADAPT_TESTS_OP_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct fs;

enum op_kind {
    OP_END,  /* ends a list */
    OP_MAKE, /* `flags` is the mode with the file type; a symbolic link's target has `size` bytes */
    OP_LINK,
    OP_REMOVE, /* unlink or rmdir */
    OP_RENAME, /* `flags` are those of renameat2 */
    OP_WRITE,
    OP_APPEND,
    OP_TRUNCATE,
    OP_FALLOCATE, /* `flags` is fallocate's mode */
    OP_COPY,      /* from `offset` of `path` to `to_offset` of `to` */
    OP_CHMOD,     /* to `flags` */
    OP_CHOWN,     /* owner and group become `flags` */
    OP_CHATTR,    /* to `flags`, none of which may forbid changes */
    OP_TOUCH,
    OP_SET_XATTR, /* named `to`, of `size` bytes */
    OP_REMOVE_XATTR,

    /* A path that starts with '#' names a handle, which keeps an inode as an open file does. */
    OP_TMPFILE, /* in the directory `path`, with the handle `to` */
    OP_OPEN,
    OP_CLOSE,

    /* These leave the tree as it is. */
    OP_SYNC,       /* by `call`, if that is set */
    OP_CHECKPOINT, /* which also makes freed space reusable */
    OP_SETTLE,     /* finishes the work on the to-do lists */
    OP_GROW,       /* the pool, to `size` */
    OP_CALL,
    OP_REMOUNT, /* these two end every handle, and need a script of one thread */
    OP_KILL,    /* the process dies, and the next one recovers */
};

/* Paths are relative to the root, which is "". */
struct op {
    enum op_kind kind;
    const char *path;
    const char *to;
    uint64_t offset;
    uint64_t size;
    unsigned flags;
    uint64_t to_offset;
    int (*call)(struct fs *fs, const struct op *op); /* a negative result fails the test */
};

/* clang-format off */
#define OPS(...) ((const struct op[]){__VA_ARGS__, {.kind = OP_END}})
#define OP(what, ...) {.kind = OP_##what, __VA_ARGS__}
#define CREATE(file) OP(MAKE, .path = (file), .flags = S_IFREG | 0644)
#define MKDIR(directory) OP(MAKE, .path = (directory), .flags = S_IFDIR | 0755)
#define SYMLINK(link, length) OP(MAKE, .path = (link), .size = (length), .flags = S_IFLNK | 0777)
#define LINK(old, new) OP(LINK, .path = (old), .to = (new))
#define REMOVE(name) OP(REMOVE, .path = (name))
#define RENAME(old, new, how) OP(RENAME, .path = (old), .to = (new), .flags = (how))
#define WRITE(file, at, length) OP(WRITE, .path = (file), .offset = (at), .size = (length))
#define APPEND(file, length) OP(APPEND, .path = (file), .size = (length))
#define TRUNCATE(file, length) OP(TRUNCATE, .path = (file), .size = (length))
#define FALLOCATE(file, how, at, length) \
    OP(FALLOCATE, .path = (file), .offset = (at), .size = (length), .flags = (how))
#define SET_XATTR(file, name, length) OP(SET_XATTR, .path = (file), .to = (name), .size = (length))
#define REMOVE_XATTR(file, name) OP(REMOVE_XATTR, .path = (file), .to = (name))
#define CALL(function, ...) OP(CALL, .call = (function), __VA_ARGS__)
/* clang-format on */

#define OP_PUNCH (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE)

/*
 * Each operation in a script has a `stamp` of its own, which is never 0. It is the time at which
 * the operation happens, and the seed of the bytes that it writes, none of which is 0.
 */
void op_bytes(uint64_t stamp, uint64_t position, void *out, size_t size);
/* A symbolic link's target, with a NUL. */
void op_target(uint64_t stamp, size_t length, char *out);

/*
 * Two calls have no bound on their work, and go in steps that are each all or nothing. Gives the
 * `nth` effect that such a call may have on its way: fallocate has not yet changed the size, and a
 * copy has done its first pages. False if there are no more.
 */
bool op_part(const struct op *op, unsigned nth, struct op *part);

/* Appends a description to the string in `text`, as far as it fits. */
void op_describe(const struct op *op, char *text, size_t capacity);
size_t op_count(const struct op *ops);

#endif
