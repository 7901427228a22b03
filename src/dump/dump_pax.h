/*
 * A writer of POSIX pax archives, with the keywords that GNU tar and bsdtar read for holes,
 * extended attributes and ACLs. Write errors are left in the stream, for ferror.
 */
#ifndef ADAPT_DUMP_PAX_H
#define ADAPT_DUMP_PAX_H

#include <stdio.h>
#include <time.h>

#include "base.h"

#define PAX_BLOCK 512U
/* The name of every extended header, and so the first bytes of every archive. */
#define PAX_SIGNATURE "PaxHeader.adapt-dump"

struct pax {
    FILE *out;
    uint64_t written;
    struct vec records; /* bytes of the extended header of the next member */
};

struct pax_member {
    char type; /* a type flag of <tar.h> */
    const char *path;
    const char *link; /* may be NULL */
    uint32_t mode, uid, gid, major, minor;
    struct timespec mtime, atime;
    uint64_t stored; /* the bytes that follow the header */
    /* If so, they are a map of decimal lines, padded to a block, and then the data without holes.
     */
    bool sparse;
    uint64_t size_with_holes;
};

/* Adds an extended attribute to the next member, and its text form too if it is an ACL. */
int pax_add_xattr(struct pax *pax, const char *name, const void *value, size_t size) MUST_CHECK;
int pax_header(struct pax *pax, const struct pax_member *member) MUST_CHECK;
/* Writes bytes, or zeros if `bytes` is NULL. */
void pax_write(struct pax *pax, const void *bytes, uint64_t length);
/* Fills up the current block. */
void pax_pad(struct pax *pax);
void pax_end(struct pax *pax);

#endif
