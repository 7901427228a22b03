#include "driver.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "check.h"

static _Thread_local uint64_t current_stamp;

static struct timespec stamp_clock(void *context)
{
    (void)context;
    return (struct timespec){.tv_sec = (time_t)current_stamp};
}

struct driver driver_for(const char *path, const struct fs_options *options)
{
    struct driver driver = {.path = path, .options = *options};
    driver.options.clock = stamp_clock;
    driver.options.atime = FS_NOATIME;
    driver.options.count_holds = true;
    if (driver.options.graph.seed == 0)
        driver.options.graph.seed = 1;
    current_stamp = MODEL_ROOT;
    return driver;
}

int driver_open(struct driver *driver, struct error *error)
{
    memset(driver->handles, 0, sizeof(driver->handles));
    driver->fs = NULL;
    return fs_open(driver->path, &driver->options, &driver->fs, error);
}

/* ---- Paths ---- */

static int find_prefix(struct fs *fs, const char *path, const char *end, snode_id *inode)
{
    *inode = FS_ROOT;
    while (path < end) {
        char name[FS_NAME_MAX + 1];
        size_t length = strcspn(path, "/");
        snprintf(name, sizeof(name), "%.*s", (int)length, path);
        struct fs_attr attr;
        TRY(fs_find(fs, *inode, name, &attr));
        *inode = attr.inode;
        path += length + 1;
    }
    return 0;
}

int driver_find(struct fs *fs, const char *path, snode_id *inode)
{
    return find_prefix(fs, path, path + strlen(path), inode);
}

static int find_parent(struct fs *fs, const char *path, snode_id *directory, const char **name)
{
    const char *slash = strrchr(path, '/');
    *name = slash ? slash + 1 : path;
    return find_prefix(fs, path, slash ? slash : path, directory);
}

static snode_id *handle(struct driver *driver, const char *path)
{
    assert(path[0] == '#' && path[1] >= '0' && path[1] < '0' + DRIVER_HANDLES);
    return &driver->handles[path[1] - '0'];
}

static int find(struct driver *driver, const char *path, snode_id *inode)
{
    if (path[0] != '#')
        return driver_find(driver->fs, path, inode);
    *inode = *handle(driver, path);
    return 0;
}

/* ---- Operations ---- */

static struct fs_caller caller(void)
{
    return (struct fs_caller){.uid = geteuid(), .gid = getegid()};
}

static int change_names(struct driver *driver, const struct op *op, uint64_t stamp)
{
    struct fs *fs = driver->fs;
    struct fs_caller me = caller();
    struct fs_attr attr;
    snode_id directory;
    snode_id other;
    const char *name;
    const char *other_name;
    TRY(find_parent(fs, op->kind == OP_LINK ? op->to : op->path, &directory, &name));
    if (op->kind == OP_REMOVE) {
        TRY(fs_find(fs, directory, name, &attr));
        return S_ISDIR(attr.mode) ? fs_rmdir(fs, directory, name) : fs_unlink(fs, directory, name);
    }
    if (op->kind == OP_RENAME) {
        TRY(find_parent(fs, op->to, &other, &other_name));
        return fs_rename(fs, &me, directory, name, other, other_name, op->flags);
    }
    if (op->kind == OP_LINK) {
        TRY(find(driver, op->path, &other));
        TRY(fs_link(fs, other, directory, name, &attr));
    } else {
        char target[FS_SYMLINK_MAX + 1];
        op_target(stamp, op->size, target);
        struct fs_new what = {.mode = op->flags, .target = S_ISLNK(op->flags) ? target : NULL};
        TRY(fs_make(fs, &me, directory, name, &what, &attr));
    }
    fs_forget(fs, attr.inode, 1);
    return 0;
}

static int store_bytes(struct fs *fs, snode_id inode, const struct op *op, uint64_t stamp)
{
    struct fs_caller me = caller();
    /* Not malloc, which some tests make fail. */
    static _Thread_local uint8_t bytes[DRIVER_WRITE_MAX];
    assert(op->size <= sizeof(bytes));
    op_bytes(stamp, 0, bytes, op->size);
    if (op->kind == OP_SET_XATTR)
        return fs_setxattr(fs, &me, inode, op->to, bytes, op->size, 0);
    unsigned flags = op->kind == OP_APPEND ? FS_WRITE_AT_END : 0;
    ssize_t count = fs_write(fs, &me, inode, op->offset, bytes, op->size, flags);
    return count >= 0 && (uint64_t)count != op->size ? -EMSGSIZE : (int)count;
}

static int set_attributes(struct fs *fs, snode_id inode, const struct op *op)
{
    static const unsigned sets[] = {
        [OP_TRUNCATE] = FS_SET_SIZE | FS_SET_MTIME,
        [OP_CHMOD] = FS_SET_MODE,
        [OP_CHOWN] = FS_SET_UID | FS_SET_GID,
        [OP_TOUCH] = FS_SET_MTIME,
    };
    struct fs_caller me = caller();
    struct fs_change change = {.set = sets[op->kind],
                               .mode = op->flags,
                               .uid = op->flags,
                               .gid = op->flags,
                               .size = op->size,
                               .mtime.tv_nsec = UTIME_NOW};
    return fs_setattr(fs, &me, inode, &change, NULL);
}

static int change_handles(struct driver *driver, snode_id inode, const struct op *op)
{
    struct fs_caller me = caller();
    struct fs_attr attr;
    if (op->kind == OP_CLOSE) {
        fs_forget(driver->fs, inode, 1);
        return 0;
    }
    TRY(op->kind == OP_OPEN ? fs_hold(driver->fs, inode, &attr)
                            : fs_tmpfile(driver->fs, &me, inode, 0600, &attr));
    *handle(driver, op->to) = attr.inode;
    return 0;
}

static int change_inode(struct driver *driver, const struct op *op, uint64_t stamp)
{
    struct fs *fs = driver->fs;
    snode_id inode;
    snode_id to;
    TRY(find(driver, op->path, &inode));
    switch (op->kind) {
    case OP_WRITE:
    case OP_APPEND:
    case OP_SET_XATTR:
        return store_bytes(fs, inode, op, stamp);
    case OP_REMOVE_XATTR:
        return fs_removexattr(fs, inode, op->to);
    case OP_FALLOCATE:
        return fs_fallocate(fs, inode, (int)op->flags, op->offset, op->size);
    case OP_COPY:
        TRY(find(driver, op->to, &to));
        return (int)fs_copy(fs, inode, op->offset, to, op->to_offset, op->size);
    case OP_CHATTR:
        return fs_set_flags(fs, inode, op->flags);
    case OP_TMPFILE:
    case OP_OPEN:
    case OP_CLOSE:
        return change_handles(driver, inode, op);
    default:
        return set_attributes(fs, inode, op);
    }
}

static int reopen(struct driver *driver, bool killed)
{
    struct fs *fs = driver->fs;
    driver->fs = NULL;
    if (killed)
        fs_drop(fs);
    else
        TRY(fs_close(fs));
    return driver_open(driver, NULL);
}

static int carry_out(struct driver *driver, const struct op *op, uint64_t stamp)
{
    current_stamp = stamp;
    switch (op->kind) {
    case OP_MAKE:
    case OP_LINK:
    case OP_REMOVE:
    case OP_RENAME:
        return change_names(driver, op, stamp);
    case OP_SYNC:
        return op->call ? op->call(driver->fs, op) : fs_sync(driver->fs);
    case OP_CHECKPOINT:
        return journal_reclaim(driver->fs->store.journal);
    case OP_SETTLE:
        return fs_settle(driver->fs);
    case OP_GROW:
        return store_grow(&driver->fs->store, op->size, NULL);
    case OP_CALL:
        return op->call(driver->fs, op);
    case OP_REMOUNT:
    case OP_KILL:
        return reopen(driver, op->kind == OP_KILL);
    default:
        return change_inode(driver, op, stamp);
    }
}

static bool was_changed_at(struct driver *driver, const char *path, uint64_t stamp)
{
    snode_id inode;
    struct fs_attr attr;
    return find(driver, path, &inode) == 0 && fs_getattr(driver->fs, inode, &attr) == 0 &&
           attr.mtime.tv_sec == (time_t)stamp;
}

int driver_try(struct driver *driver, const struct op *op, uint64_t stamp, struct op *effect)
{
    int result = carry_out(driver, op, stamp);
    *effect = *op;
    if (result >= 0 && op->kind == OP_COPY)
        effect->size = (uint64_t)result;
    else if (result < 0 && op->kind == OP_FALLOCATE && was_changed_at(driver, op->path, stamp))
        effect->flags |= FALLOC_FL_KEEP_SIZE;
    else if (result < 0)
        effect->kind = OP_END;
    return MIN(result, 0);
}

int driver_apply(struct driver *driver, const struct op *op, uint64_t stamp)
{
    struct op effect;
    TRY(driver_try(driver, op, stamp, &effect));
    return effect.size == op->size ? 0 : -EMSGSIZE;
}

static void keep_first(void *context, const char *line)
{
    struct error *first = context;
    if (first->text[0] == '\0')
        error_set(first, 0, "%s", line);
}

int driver_check(struct fs *fs, struct error *why)
{
    struct error first = {""};
    struct report report = {.emit = keep_first, .context = &first};
    struct check_summary summary;
    int result = check_fs(fs, &report, &summary);
    if (report.problems != 0)
        return error_set(why, -EIO, "the checker finds %llu problems, first: %s",
                         (unsigned long long)report.problems, first.text);
    if (result < 0)
        return error_set(why, result, "the checker fails: %s", strerror(-result));
    return (int)summary.unlinked;
}
