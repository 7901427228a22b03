/* libc's stat and access families, and its calls that change what a path means. */
#include <fts.h>
#include <ftw.h>
#include <sched.h>
#include <sys/fsuid.h>
#include <sys/mount.h>

#include "shim.h"

/* libc's headers promise that these are not NULL, but the kernel answers EFAULT if they are. */
static bool is_null(const void *pointer)
{
    const void *volatile copy = pointer;
    return !copy;
}

static int answered(int result)
{
    if (result < 0)
        errno = -result;
    return result < 0 ? -1 : 0;
}

/* ---- stat ---- */

EXPORT int fstat(int fd, struct stat *buf)
{
    return !is_null(buf) && lease_stat(fd, buf) ? 0 : NEXT(fstat)(fd, buf);
}

EXPORT int fstatat(int fd, const char *file, struct stat *buf, int flag)
{
    struct path_answer answer;
    int result = is_null(buf) ? -EAGAIN : path_look_up(fd, file, flag, &answer);
    if (result == -EAGAIN)
        return NEXT(fstatat)(fd, file, buf, flag);
    if (result == 0)
        *buf = answer.status;
    return answered(result);
}

EXPORT int stat(const char *file, struct stat *buf)
{
    return fstatat(AT_FDCWD, file, buf, 0);
}

EXPORT int lstat(const char *file, struct stat *buf)
{
    return fstatat(AT_FDCWD, file, buf, AT_SYMLINK_NOFOLLOW);
}

EXPORT int fstat64(int fd, struct stat64 *buf)
{
    return fstat(fd, (struct stat *)buf);
}

EXPORT int fstatat64(int fd, const char *file, struct stat64 *buf, int flag)
{
    return fstatat(fd, file, (struct stat *)buf, flag);
}

EXPORT int stat64(const char *file, struct stat64 *buf)
{
    return stat(file, (struct stat *)buf);
}

EXPORT int lstat64(const char *file, struct stat64 *buf)
{
    return lstat(file, (struct stat *)buf);
}

static struct statx_timestamp timestamp(struct timespec time)
{
    return (struct statx_timestamp){.tv_sec = time.tv_sec, .tv_nsec = (uint32_t)time.tv_nsec};
}

static struct statx extended_status(const struct path_answer *answer)
{
    const struct stat *status = &answer->status;
    return (struct statx){
        .stx_mask = (uint32_t)answer->root_mask & (STATX_BASIC_STATS | STATX_MNT_ID),
        .stx_blksize = (uint32_t)status->st_blksize,
        .stx_nlink = (uint32_t)status->st_nlink,
        .stx_uid = status->st_uid,
        .stx_gid = status->st_gid,
        .stx_mode = (uint16_t)status->st_mode,
        .stx_ino = status->st_ino,
        .stx_size = (uint64_t)status->st_size,
        .stx_blocks = (uint64_t)status->st_blocks,
        .stx_attributes_mask = answer->root_attributes,
        .stx_atime = timestamp(status->st_atim),
        .stx_ctime = timestamp(status->st_ctim),
        .stx_mtime = timestamp(status->st_mtim),
        .stx_rdev_major = major(status->st_rdev),
        .stx_rdev_minor = minor(status->st_rdev),
        .stx_dev_major = major(status->st_dev),
        .stx_dev_minor = minor(status->st_dev),
        .stx_mnt_id = answer->mount_id,
    };
}

EXPORT int statx(int dirfd, const char *path, int flags, unsigned mask, struct statx *buf)
{
    struct path_answer answer;
    bool basic = !(mask & ~(STATX_BASIC_STATS | STATX_MNT_ID)) && !is_null(buf);
    int result = basic ? path_look_up(dirfd, path, flags, &answer) : -EAGAIN;
    if (result == -EAGAIN)
        return NEXT(statx)(dirfd, path, flags, mask, buf);
    if (result == 0)
        *buf = extended_status(&answer);
    return answered(result);
}

/* ---- access ---- */

/* Only what is allowed whatever the caller's groups and capabilities, and the mount's options. */
static bool is_surely_allowed(const struct path_answer *answer, int wanted)
{
    const struct fs_attr *attr = &answer->attr;
    uint32_t others = attr->has_acl ? 0 : attr->mode & attr->mode >> 3;
    uint32_t allowed = (attr->uid == answer->euid ? attr->mode >> 6 : others) & S_IRWXO;
    if (answer->read_only || attr->flags & FS_FLAG_IMMUTABLE)
        allowed &= ~(uint32_t)W_OK;
    if (!S_ISDIR(attr->mode))
        allowed &= ~(uint32_t)X_OK;
    return !((uint32_t)wanted & ~allowed);
}

static int try_access(int directory, const char *path, int wanted, int flags)
{
    struct path_answer answer;
    if (wanted & ~(R_OK | W_OK | X_OK) || flags & ~(AT_EACCESS | AT_SYMLINK_NOFOLLOW))
        return -EAGAIN;
    int result = path_look_up(directory, path, flags & ~AT_EACCESS, &answer);
    if (result == -EAGAIN || answer.uid != answer.euid)
        return -EAGAIN;
    return result < 0 || is_surely_allowed(&answer, wanted) ? result : -EAGAIN;
}

EXPORT int faccessat(int fd, const char *file, int type, int flag)
{
    int result = try_access(fd, file, type, flag);
    return result == -EAGAIN ? NEXT(faccessat)(fd, file, type, flag) : answered(result);
}

EXPORT int access(const char *name, int type)
{
    int result = try_access(AT_FDCWD, name, type, 0);
    return result == -EAGAIN ? NEXT(access)(name, type) : answered(result);
}

EXPORT int euidaccess(const char *name, int type)
{
    int result = try_access(AT_FDCWD, name, type, AT_EACCESS);
    return result == -EAGAIN ? NEXT(euidaccess)(name, type) : answered(result);
}

ALIAS(eaccess, euidaccess);

/* ---- Calls after which the views must be checked again, or be given up ---- */

/* NOLINTBEGIN(bugprone-macro-parentheses): `arguments` brings its own. */
#define THEN_RECHECK(name, parameters, arguments)                                                  \
    EXPORT int name parameters                                                                     \
    {                                                                                              \
        int result = NEXT(name) arguments;                                                         \
        paths_recheck();                                                                           \
        return result;                                                                             \
    }

/* A process that gives up its user must not keep that user's way into the pool. */
#define THEN_LEAVE(name, parameters, arguments)                                                    \
    EXPORT int name parameters                                                                     \
    {                                                                                              \
        int result = NEXT(name) arguments;                                                         \
        if (result == 0)                                                                           \
            mounts_leave();                                                                        \
        paths_recheck();                                                                           \
        return result;                                                                             \
    }

#define IN_DOUBT(doubt, type, name, parameters, arguments)                                         \
    EXPORT type name parameters                                                                    \
    {                                                                                              \
        STORE(shim.doubt, true);                                                                   \
        return NEXT(name) arguments;                                                               \
    }
/* NOLINTEND(bugprone-macro-parentheses) */

/* clang-format off */
THEN_RECHECK(chdir, (const char *path), (path))
THEN_RECHECK(fchdir, (int fd), (fd))
THEN_RECHECK(seteuid, (uid_t uid), (uid))
THEN_LEAVE(setuid, (uid_t uid), (uid))
THEN_LEAVE(setreuid, (uid_t ruid, uid_t euid), (ruid, euid))
THEN_LEAVE(setresuid, (uid_t ruid, uid_t euid, uid_t suid), (ruid, euid, suid))

IN_DOUBT(paths_in_doubt, int, setfsuid, (uid_t uid), (uid))
IN_DOUBT(paths_in_doubt, int, chroot, (const char *path), (path))
IN_DOUBT(paths_in_doubt, int, unshare, (int flags), (flags))
IN_DOUBT(paths_in_doubt, int, setns, (int fd, int nstype), (fd, nstype))
IN_DOUBT(paths_in_doubt, int, umount, (const char *special_file), (special_file))
IN_DOUBT(paths_in_doubt, int, umount2, (const char *special_file, int flags), (special_file, flags))
IN_DOUBT(paths_in_doubt, int, mount,
         (const char *special_file, const char *dir, const char *fstype, unsigned long rwflag,
          const void *data),
         (special_file, dir, fstype, rwflag, data))

IN_DOUBT(cwd_in_doubt, int, nftw, (const char *dir, __nftw_func_t func, int descriptors, int flag),
         (dir, func, descriptors, flag))
IN_DOUBT(cwd_in_doubt, int, nftw64,
         (const char *dir, __nftw64_func_t func, int descriptors, int flag),
         (dir, func, descriptors, flag))
/* clang-format on */

/*
 * libpmem walks sysfs as the engine is loaded, and must not take the working directory away from
 * the program's other threads while it does.
 */
static int walk_options(int options)
{
    if (inside_shim)
        return options | FTS_NOCHDIR;
    if (!(options & FTS_NOCHDIR))
        STORE(shim.cwd_in_doubt, true);
    return options;
}

EXPORT FTS *fts_open(char *const *paths, int options,
                     int (*order)(const FTSENT **, const FTSENT **))
{
    return NEXT(fts_open)(paths, walk_options(options), order);
}

EXPORT FTS64 *fts64_open(char *const *paths, int options,
                         int (*order)(const FTSENT64 **, const FTSENT64 **))
{
    return NEXT(fts64_open)(paths, walk_options(options), order);
}
