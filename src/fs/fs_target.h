/* Reading a symbolic link without an access, for callers that must commit nothing. */
#ifndef ADAPT_FS_TARGET_H
#define ADAPT_FS_TARGET_H

#include "fs.h"

/* fs_readlink as a transaction body, which leaves the access time alone. */
int fs_readlink_in(struct fs *fs, struct tx *tx, snode_id inode,
                   char out[static FS_SYMLINK_MAX + 1]) MUST_CHECK;

#endif
