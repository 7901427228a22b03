#include "fs_inode.h"
#include "fs_target.h"

int fs_readlink_in(struct fs *fs, struct tx *tx, snode_id inode,
                   char out[static FS_SYMLINK_MAX + 1])
{
    struct inode loaded;
    TRY(inode_load(fs, tx, inode, &loaded));
    return inode_type(&loaded) == S_IFLNK ? inode_read_target(fs, tx, &loaded, out) : -EINVAL;
}
