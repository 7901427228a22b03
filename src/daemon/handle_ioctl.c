/*
 * ioctls: the flags of chattr in both their spellings, the generation and the label. The kernel has
 * checked the caller's right to change flags before the request gets here.
 */
#include <linux/fs.h>
#include <string.h>

#include "handlers.h"

static const struct {
    uint32_t flag, xflag;
} xflags[] = {
    {FS_FLAG_IMMUTABLE, FS_XFLAG_IMMUTABLE},
    {FS_FLAG_APPEND, FS_XFLAG_APPEND},
    {FS_FLAG_NODUMP, FS_XFLAG_NODUMP},
    {FS_FLAG_NOATIME, FS_XFLAG_NOATIME},
};

union argument {
    uint32_t word;
    struct fsxattr extended;
    char label[FSLABEL_MAX];
};

static int set_flags(struct daemon *daemon, snode_id inode, uint32_t flags)
{
    TRY(fs_set_flags(daemon->fs, inode, flags));
    return daemon_drop_attributes(daemon, inode); /* the ctime has changed */
}

static int set_extended(struct daemon *daemon, const struct fs_attr *attr,
                        const struct fsxattr *wanted)
{
    uint32_t flags = attr->flags;
    uint32_t unknown = wanted->fsx_xflags;

    for (size_t i = 0; i < COUNT_OF(xflags); i++) {
        flags &= ~xflags[i].flag;
        if (wanted->fsx_xflags & xflags[i].xflag)
            flags |= xflags[i].flag;
        unknown &= ~xflags[i].xflag;
    }
    if (unknown || wanted->fsx_extsize || wanted->fsx_projid || wanted->fsx_cowextsize)
        return -EOPNOTSUPP;
    return set_flags(daemon, attr->inode, flags);
}

/* Gives the size of what it has put into `out`. */
static int perform(struct daemon *daemon, snode_id inode, unsigned command,
                   const union argument *in, union argument *out)
{
    const struct pool_super *super = &daemon->fs->store.pool->super;
    struct fs_attr attr;

    TRY(fs_getattr(daemon->fs, inode, &attr));
    switch (command) {
    case FS_IOC_GETFLAGS:
        out->word = attr.flags;
        return sizeof(out->word);
    case FS_IOC_SETFLAGS:
        return set_flags(daemon, inode, in->word);
    case FS_IOC_FSGETXATTR:
        for (size_t i = 0; i < COUNT_OF(xflags); i++)
            if (attr.flags & xflags[i].flag)
                out->extended.fsx_xflags |= xflags[i].xflag;
        return sizeof(out->extended);
    case FS_IOC_FSSETXATTR:
        return set_extended(daemon, &attr, &in->extended);
    case FS_IOC_GETVERSION:
    case FS_IOC32_GETVERSION:
        out->word = attr.generation;
        return sizeof(out->word);
    case FS_IOC_GETFSLABEL:
        memcpy(out->label, super->label, MIN(sizeof(super->label), sizeof(out->label) - 1));
        return sizeof(out->label);
    default:
        return -ENOTTY;
    }
}

void handle_ioctl(fuse_req_t req, fuse_ino_t ino, unsigned command, void *address,
                  struct fuse_file_info *file, unsigned flags, const void *input, size_t input_size,
                  size_t output_size)
{
    union argument in = {.label = {0}}, out = {.label = {0}};

    (void)address, (void)file, (void)flags;
    if (input_size > 0)
        memcpy(&in, input, MIN(input_size, sizeof(in)));
    int size = perform(daemon_of(req), inode_of(ino), command, &in, &out);
    if (size < 0)
        reply_status(req, size);
    else
        fuse_reply_ioctl(req, 0, &out, MIN((size_t)size, output_size));
}
