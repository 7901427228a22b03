/* The file system's structures in the pool. docs/format/fs.md describes them. */
#ifndef ADAPT_FS_FORMAT_H
#define ADAPT_FS_FORMAT_H

#include "graph_format.h"

enum inode_time {
    INODE_ATIME,
    INODE_MTIME,
    INODE_CTIME,
    INODE_BTIME,
    INODE_TIMES
};

/* The extended attributes that common operations must know about without looking for them. */
enum inode_trait {
    TRAIT_ACCESS_ACL = 1,
    TRAIT_DEFAULT_ACL = 2,
    TRAIT_CAPABILITY = 4,
};

/* At SNODE_FS_AT. The type, mode, owner, generation and secure flag are in the s-node's head. */
struct inode_record {
    uint32_t seal;
    uint32_t links;
    int64_t seconds[INODE_TIMES];
    uint32_t nanoseconds[INODE_TIMES];
    uint32_t flags;  /* enum fs_flag, but for FS_FLAG_SECURE */
    uint32_t rdev;   /* of a device */
    uint32_t xattrs; /* how many it has */
    uint16_t traits;
    uint16_t target_size; /* of a symbolic link */
    uint64_t reserved;
};
static_assert(sizeof(struct inode_record) == SNODE_FS_SIZE, "the record fills its part");

/* A symlink's target and an attribute's value are nodes whose tag is this checksum of their bytes.
 */
static inline uint32_t value_checksum(snode_id owner, const void *bytes, size_t size)
{
    return (uint32_t)hash_bytes(bytes, size, owner.v);
}

#endif
