/* The cache class: an extended attribute whose value is mirrored in the s-node's head. */
#include <string.h>

#include "fs_inode.h"

static const char *const NAMES[FS_CLASSES] = {[FS_CLASS_AUTO] = "auto",
                                              [FS_CLASS_METADATA] = "metadata",
                                              [FS_CLASS_SMALL] = "small",
                                              [FS_CLASS_LARGE] = "large"};

const char *fs_class_name(enum fs_class class)
{
    return NAMES[class];
}

int fs_class_parse(const void *value, size_t size)
{
    for (int which = 0; which < FS_CLASSES; which++)
        if (size == strlen(NAMES[which]) && memcmp(value, NAMES[which], size) == 0)
            return which;
    return -EINVAL;
}

bool class_is_named(struct name name)
{
    return name.length == strlen(FS_CLASS_XATTR) &&
           memcmp(name.bytes, FS_CLASS_XATTR, name.length) == 0;
}

int class_store(struct fs *fs, struct tx *tx, struct inode *inode, int class)
{
    TRY(class);
    uint8_t *flags = &inode->snode.head.flags;
    *flags = (uint8_t)((*flags & ~SNODE_CLASS_MASK) | class << SNODE_CLASS_SHIFT);
    return snode_update(fs->graph, tx, &inode->snode);
}

int class_inherit(struct fs *fs, struct tx *tx, const struct inode *directory, struct inode *inode)
{
    enum fs_class class = inode_class(directory);
    if (class == FS_CLASS_AUTO || (inode_type(inode) != S_IFREG && !inode_is_directory(inode)))
        return 0;
    return xattr_put(fs, tx, inode, NAME(FS_CLASS_XATTR), NAMES[class], strlen(NAMES[class]));
}
