/* The directory to mount on: finding it, checking it, and clearing a dead mount from it. */
#include <fcntl.h>
#include <spawn.h>
#include <stdio.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/vfs.h>
#include <sys/wait.h>
#include <unistd.h>

#include "control_admin.h"
#include "daemon_state.h"

/* Unlike realpath, this asks nothing of the file system at the end, which may be dead. */
static int resolve(const char *path, char out[static PATH_MAX])
{
    char link[32];
    int fd = open(path, O_PATH | O_DIRECTORY | O_CLOEXEC);

    if (fd < 0)
        return -errno;
    (void)snprintf(link, sizeof(link), "/proc/self/fd/%d", fd);
    ssize_t length = readlink(link, out, PATH_MAX);
    int result = length < 0 ? -errno : length == PATH_MAX ? -ENAMETOOLONG : 0;
    close(fd);
    if (result == 0)
        out[length] = '\0';
    return result;
}

static int explain_bad_point(const char *path, int code, struct error *error)
{
    if (code == -ENOENT)
        return error_set(error, code, "mount point %s does not exist; make it with mkdir",
                         ESCAPED(path));
    if (code == -ENOTDIR)
        return error_set(error, code,
                         "mount point %s is not a directory; give the pool first and a directory "
                         "second",
                         ESCAPED(path));
    if (code == -ENOTCONN || code == -ECONNABORTED)
        return error_set(error, code,
                         "mount point %s is on a mount whose daemon has gone; unmount that with "
                         "`fusermount3 -uz`",
                         ESCAPED(path));
    return error_set(error, code, "mount point %s: %s; choose a directory of your own",
                     ESCAPED(path), strerror(-code));
}

struct place {
    const char *point;
    dev_t device;
};

static int is_mounted_at(void *context, const struct control_mount *mount)
{
    const struct place *place = context;

    return mount->device == place->device && strcmp(mount->point, place->point) == 0;
}

static bool is_adaptfs_mount(const char *point)
{
    struct place place = {.point = point};

    return control_device_of(-1, point, &place.device) == 0 &&
           control_each_mount(is_mounted_at, &place) > 0;
}

static int detach(const char *point)
{
    const char *arguments[] = {"fusermount3", "-u", "-z", "-q", "--", point, NULL};
    pid_t child;
    int status;

    if (umount2(point, MNT_DETACH | UMOUNT_NOFOLLOW) == 0)
        return 0;
    if (errno != EPERM)
        return -errno;
    TRY(-posix_spawnp(&child, arguments[0], NULL, NULL, (char *const *)arguments, environ));
    if (TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) < 0)
        return -errno;
    return status == 0 ? 0 : -EPERM;
}

/* stat would be answered from the kernel's cache; statfs always asks the daemon. */
static int probe(const char *point)
{
    struct statfs unused;

    return statfs(point, &unused) < 0 ? -errno : 0;
}

static int clear_dead_mounts(const char *point, struct error *error)
{
    int result;

    while ((result = probe(point)) < 0) {
        if ((result != -ENOTCONN && result != -ECONNABORTED) || !is_adaptfs_mount(point))
            return explain_bad_point(point, result, error);
        result = detach(point);
        if (result < 0)
            return error_set(error, result,
                             "cannot clear the dead mount on %s: %s; its owner or root can, with "
                             "`fusermount3 -uz`",
                             ESCAPED(point), strerror(-result));
    }
    return 0;
}

int mount_point_prepare(const char *path, char out[static PATH_MAX], struct error *error)
{
    int result = resolve(path, out);

    if (result < 0)
        return explain_bad_point(path, result, error);
    TRY(clear_dead_mounts(out, error));
    if (geteuid() != 0 && access(out, W_OK) < 0)
        return explain_bad_point(path, -errno, error);
    return 0;
}

/* A daemon that opened its pool read-only cannot start to write. */
static int check_can_write(const char *point, struct error *error)
{
    struct control_request request = {.service = CONTROL_STATS, .operation = STATS_IS_READ_ONLY};
    int read_only = control_call_once(point, &request, &(struct control_reply){0}, error);

    if (read_only <= 0)
        return read_only;
    return error_set(error, -EROFS,
                     "%s was mounted read-only; unmount it and mount it again to write",
                     ESCAPED(point));
}

int daemon_remount(const struct mount_options *options, struct error *error)
{
    char point[PATH_MAX];
    int result = resolve(options->point, point);

    if (result < 0)
        return explain_bad_point(options->point, result, error);
    if (!is_adaptfs_mount(point))
        return error_set(error, -EINVAL, "%s is not an adaptfs mount; leave out `remount`",
                         ESCAPED(point));
    if (!(options->flags & MS_RDONLY))
        TRY(check_can_write(point, error));
    if (mount(NULL, point, NULL, options->flags, NULL) == 0)
        return 0;
    return error_set(error, -errno, "cannot remount %s: %s; %s", ESCAPED(point), strerror(errno),
                     errno == EBUSY ? "close the files that are open for writing"
                                    : "only root can remount");
}
