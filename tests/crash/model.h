/*
 * What a tree should hold after some operations, by the rules of POSIX. It is plain lists searched
 * from the start, and shares no code with the file system.
 */
#ifndef ADAPT_TESTS_MODEL_H
#define ADAPT_TESTS_MODEL_H

#include "lists.h"
#include "op.h"

/* Inodes are known by the stamp of the operation that made them. */
#define MODEL_ROOT ((uint64_t)1)
#define MODEL_HANDLES ((uint64_t)0) /* stands for a directory, whose entries are the handles */

/* A file is the writes to it, each laid over those before. A stamp of 0 writes zeros. */
struct model_write {
    uint64_t start;
    uint64_t end;
    uint64_t stamp;
    uint64_t position; /* in the stamp's bytes, of `start` */
};

struct model_xattr {
    const char *name;
    uint64_t size;
    uint64_t stamp;
};

struct model_inode {
    uint64_t id;
    uint32_t mode;
    uint32_t owner;
    uint32_t flags;
    uint64_t size;
    uint64_t mtime; /* 0 for unknown */
    bool linkable;  /* a temporary file that has never had a name */
    struct vec writes;
    struct vec xattrs;
};

struct model_entry {
    uint64_t directory;
    const char *name; /* points into an operation, which must outlive the model */
    uint64_t inode;
};

struct model {
    struct vec inodes; /* with those that have lost their last name */
    struct vec entries;
};

void model_init(struct model *model);
void model_copy(struct model *to, const struct model *from);
void model_free(struct model *model);

/* False, with nothing changed, for an operation that POSIX refuses in this state. */
bool model_apply(struct model *model, const struct op *op, uint64_t stamp);
bool model_allows(const struct model *model, const struct op *op);

/* These give NULL if there is none. */
struct model_inode *model_inode(const struct model *model, uint64_t id);
struct model_inode *model_find(const struct model *model, const char *path);

uint32_t model_links(const struct model *model, const struct model_inode *inode);
void model_read(const struct model_inode *inode, uint64_t offset, uint8_t *out, size_t size);

#endif
