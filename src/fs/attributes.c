/* Changing an inode's attributes and flags, and deciding who may use it. */
#include <unistd.h>

#include "fs_acl.h"
#include "fs_inode.h"

#define KNOWN_FLAGS                                                                                \
    (FS_FLAG_SECURE | FS_FLAG_IMMUTABLE | FS_FLAG_APPEND | FS_FLAG_NODUMP | FS_FLAG_NOATIME)

int inode_drop_privileges(struct fs *fs, struct tx *tx, const struct fs_caller *caller,
                          struct inode *inode, bool setid)
{
    struct snode_head *head = &inode->snode.head;
    if (inode_is_directory(inode))
        return 0;
    if (inode->record.traits & TRAIT_CAPABILITY)
        TRY(xattr_remove(fs, tx, inode, NAME(CAPABILITY_NAME)));
    if (!setid || !(head->mode & (S_ISUID | S_ISGID)))
        return 0;
    head->mode &= ~(uint32_t)S_ISUID;
    if ((head->mode & S_ISGID) && ((head->mode & S_IXGRP) || !caller_may_setgid(caller, head->gid)))
        head->mode &= ~(uint32_t)S_ISGID;
    return inode_store_rights(fs, tx, inode);
}

/* A write-back cache names the present by the ctime that it sends along. */
static bool is_now(const struct fs_change *change, struct timespec time)
{
    return time.tv_nsec == UTIME_NOW ||
           ((change->set & FS_SET_CTIME) && time.tv_sec == change->ctime.tv_sec &&
            time.tv_nsec == change->ctime.tv_nsec);
}

/* An append-only file may still be touched. */
static int check_flags(const struct inode *inode, const struct fs_change *change)
{
    bool only_touches = !(change->set & (FS_SET_MODE | FS_SET_UID | FS_SET_GID | FS_SET_SIZE)) &&
                        (!(change->set & FS_SET_ATIME) || is_now(change, change->atime)) &&
                        (!(change->set & FS_SET_MTIME) || is_now(change, change->mtime));
    return only_touches ? inode_mutable(inode) : inode_unprotected(inode);
}

static int set_size(struct fs *fs, struct tx *tx, const struct inode *inode, uint64_t size)
{
    if (inode_type(inode) != S_IFREG)
        return inode_is_directory(inode) ? -EISDIR : -EINVAL;
    struct data_info info;
    TRY(data_stat(fs->data, tx, inode->snode.id, &info));
    if (size <= info.size)
        tx_use_reserve(tx);
    return inode_note_trim(fs, tx, inode->snode.id,
                           data_truncate(fs->data, tx, inode->snode.id, size));
}

static int set_mode(struct fs *fs, struct tx *tx, struct inode *inode, uint32_t mode)
{
    if (inode_type(inode) == S_IFLNK)
        return -EOPNOTSUPP;
    inode->snode.head.mode = inode_type(inode) | (mode & ALLPERMS);
    if (!(inode->record.traits & TRAIT_ACCESS_ACL))
        return 0;
    /* The new ACL takes the old one's room, and a full pool must let chmod precede rm. */
    tx_use_reserve(tx);
    struct vec acl = {0};
    int result = xattr_load_acl(fs, tx, inode, NAME(ACL_ACCESS_NAME), &acl);
    if (result == 0) {
        acl_set_mode(acl.items, acl.count, mode);
        result = xattr_put(fs, tx, inode, NAME(ACL_ACCESS_NAME), acl.items, acl.count);
    }
    vec_free(&acl);
    return result;
}

static int set_rights(struct fs *fs, struct tx *tx, const struct fs_caller *caller,
                      struct inode *inode, const struct fs_change *change)
{
    unsigned set = change->set;
    bool setid = (set & (FS_SET_UID | FS_SET_GID | FS_SET_DROP_SETID)) ||
                 (set & ~(unsigned)FS_SET_CTIME) == 0;
    if (setid || (set & FS_SET_SIZE))
        TRY(inode_drop_privileges(fs, tx, caller, inode, setid));
    if (set & FS_SET_UID)
        inode->snode.head.uid = change->uid;
    if (set & FS_SET_GID)
        inode->snode.head.gid = change->gid;
    if (set & FS_SET_MODE)
        TRY(set_mode(fs, tx, inode, change->mode));
    return set & (FS_SET_UID | FS_SET_GID | FS_SET_MODE) ? inode_store_rights(fs, tx, inode) : 0;
}

static int set_time(struct inode *inode, enum inode_time which, struct timespec when,
                    struct timespec now)
{
    if (when.tv_nsec == UTIME_NOW)
        when = now;
    if (when.tv_nsec < 0 || when.tv_nsec > 999999999)
        return -EINVAL;
    inode_set_time(inode, which, when);
    return 0;
}

static int set_times(struct inode *inode, const struct fs_change *change, struct timespec now)
{
    unsigned set = change->set;
    if (set & FS_SET_ATIME)
        TRY(set_time(inode, INODE_ATIME, change->atime, now));
    if (set & (FS_SET_MTIME | FS_SET_SIZE))
        TRY(set_time(inode, INODE_MTIME, set & FS_SET_MTIME ? change->mtime : now, now));
    return set_time(inode, INODE_CTIME, set & FS_SET_CTIME ? change->ctime : now, now);
}

static int setattr_in(struct fs *fs, struct tx *tx, const struct fs_caller *caller, snode_id id,
                      const struct fs_change *change, struct fs_attr *out)
{
    struct inode inode;
    TRY(inode_load(fs, tx, id, &inode));
    TRY(check_flags(&inode, change));
    TRY(set_times(&inode, change, fs_now(fs)));
    int result = change->set & FS_SET_SIZE ? set_size(fs, tx, &inode, change->size) : 0;
    if (result < 0 || result == STEP_AGAIN)
        return result;
    TRY(set_rights(fs, tx, caller, &inode, change));
    TRY(inode_store(tx, &inode));
    TRY(inode_describe(fs, tx, &inode, out));
    return result;
}

int fs_setattr(struct fs *fs, const struct fs_caller *caller, snode_id inode,
               const struct fs_change *change, struct fs_attr *out)
{
    int result = FS_CHANGE(fs, tx, setattr_in(fs, tx, caller, inode, change, out));
    TRY(fs_finish(fs, inode, result));
    /* The count of blocks was taken before the last of them were freed. */
    return result == STEP_WORK_LEFT && out ? fs_getattr(fs, inode, out) : 0;
}

static int set_flags_in(struct fs *fs, struct tx *tx, snode_id id, uint32_t flags)
{
    struct inode inode;
    TRY(inode_load(fs, tx, id, &inode));
    uint8_t head_flags = (uint8_t)((inode.snode.head.flags & ~SNODE_WIPE) |
                                   (flags & FS_FLAG_SECURE ? SNODE_WIPE : 0));
    flags &= ~(uint32_t)FS_FLAG_SECURE;
    bool differs = flags != inode.record.flags || head_flags != inode.snode.head.flags;
    if (differs && (flags & FS_FLAG_IMMUTABLE))
        TRY(inode_mutable(&inode));
    inode.record.flags = flags;
    inode.snode.head.flags = head_flags;
    TRY(inode_store_rights(fs, tx, &inode));
    return inode_store_changed(tx, &inode, fs_now(fs));
}

int fs_set_flags(struct fs *fs, snode_id inode, uint32_t flags)
{
    if (flags & ~(uint32_t)KNOWN_FLAGS)
        return -EOPNOTSUPP;
    return FS_CHANGE(fs, tx, set_flags_in(fs, tx, inode, flags));
}

static int access_by_acl(struct fs *fs, struct tx *tx, const struct fs_caller *caller,
                         const struct inode *inode, unsigned want)
{
    const struct snode_head *head = &inode->snode.head;
    struct vec acl = {0};
    int result = xattr_load_acl(fs, tx, inode, NAME(ACL_ACCESS_NAME), &acl);
    if (result == 0 && !acl_grants(acl.items, acl.count, caller, head->uid, head->gid, want))
        result = -EACCES;
    vec_free(&acl);
    return result;
}

int inode_access(struct fs *fs, struct tx *tx, const struct fs_caller *caller,
                 const struct inode *inode, int want)
{
    const struct snode_head *head = &inode->snode.head;
    unsigned bits = (unsigned)want & (R_OK | W_OK | X_OK);
    uint32_t mode = head->mode;
    if ((want & W_OK) && (S_ISREG(mode) || S_ISDIR(mode) || S_ISLNK(mode)))
        TRY(fs_writable(fs));
    if (want & W_OK)
        TRY(inode_mutable(inode));
    if (caller->uid == 0)
        return !(want & X_OK) || S_ISDIR(mode) || (mode & 0111) ? 0 : -EACCES;
    if (caller->uid == head->uid)
        mode >>= 6;
    else if ((inode->record.traits & TRAIT_ACCESS_ACL) && (mode & S_IRWXG))
        return access_by_acl(fs, tx, caller, inode, bits); /* Linux skips it under an empty mask */
    else if (caller_in_group(caller, head->gid))
        mode >>= 3;
    return (mode & bits) == bits ? 0 : -EACCES;
}

int fs_access_in(struct fs *fs, struct tx *tx, const struct fs_caller *caller, snode_id inode,
                 int want)
{
    struct inode loaded;
    TRY(inode_load(fs, tx, inode, &loaded));
    return inode_access(fs, tx, caller, &loaded, want);
}

int fs_access(struct fs *fs, const struct fs_caller *caller, snode_id inode, int want)
{
    return TX_READ(fs->store.journal, tx, fs_access_in(fs, tx, caller, inode, want));
}
