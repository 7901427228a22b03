/* Making the kernel's mount, and taking it away. */
#include <fcntl.h>
#include <linux/capability.h>
#include <linux/fuse.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "handlers.h"

#define LULL_US 100000
#define LULL_WAIT_NS 5000000000U
#define FUSE_DEVICE "/dev/fuse"
#define FUSE_CONFIG "/etc/fuse.conf"
/* The flags that libfuse 3.14 cannot pass on. They belong to the mount, not to the superblock. */
#define LATE_FLAGS (MS_STRICTATIME | MS_NODIRATIME | MS_NOSYMFOLLOW)

static int check_device(struct error *error)
{
    int fd = open(FUSE_DEVICE, O_RDWR | O_CLOEXEC);

    if (fd >= 0)
        return close(fd);
    if (errno == ENOENT || errno == ENODEV || errno == ENXIO)
        return error_set(error, -errno,
                         "FUSE is not available (" FUSE_DEVICE ": %s); run `modprobe fuse`, or "
                         "start the container with --device " FUSE_DEVICE,
                         strerror(errno));
    return error_set(error, -errno,
                     "no right to use FUSE (" FUSE_DEVICE ": %s); mount as root, or have root "
                     "open the device to you",
                     strerror(errno));
}

/* A file that we cannot read is left for fusermount3 to judge. */
static bool config_forbids_allow_other(void)
{
    FILE *config = fopen(FUSE_CONFIG, "re");
    char line[256], word[32];
    bool allowed = false;

    if (!config)
        return errno == ENOENT;
    while (!allowed && fgets(line, sizeof(line), config))
        allowed = sscanf(line, " %31[^# \t\n]", word) == 1 && strcmp(word, "user_allow_other") == 0;
    (void)fclose(config);
    return !allowed;
}

int mount_check_access(const struct mount_options *options, struct error *error)
{
    TRY(check_device(error));
    /* Outside the bounding set, not even the setuid fusermount3 can get the capability. */
    if (prctl(PR_CAPBSET_READ, CAP_SYS_ADMIN) == 0)
        return error_set(error, -EPERM,
                         "no right to use FUSE: mounting needs CAP_SYS_ADMIN, which this process "
                         "is barred from; start the container with --cap-add SYS_ADMIN");
    if (options->allow_other && getuid() != 0 && config_forbids_allow_other())
        return error_set(error, -EPERM,
                         "option 'allow_other' is not open to ordinary users; have root add the "
                         "line user_allow_other to " FUSE_CONFIG ", or leave the option out");
    return 0;
}

/* ---- What libfuse and fusermount3 print becomes part of our one message ---- */

struct capture {
    int memory, saved;
};

static void capture_begin(struct capture *capture)
{
    capture->memory = memfd_create("messages", MFD_CLOEXEC);
    capture->saved = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
    if (capture->memory >= 0 && capture->saved >= 0)
        dup2(capture->memory, STDERR_FILENO);
}

static void capture_end(struct capture *capture, char *out, size_t capacity)
{
    ssize_t length = pread(capture->memory, out, capacity - 1, 0);

    while (length > 0 && out[length - 1] == '\n')
        length--;
    out[MAX(length, 0)] = '\0';
    if (capture->saved >= 0) {
        dup2(capture->saved, STDERR_FILENO);
        close(capture->saved);
    }
    if (capture->memory >= 0)
        close(capture->memory);
}

static int explain_refusal(const struct daemon *daemon, const char *cause, struct error *error)
{
    const char *remedy = "there is no right to use FUSE here, so mount as root";

    if (strstr(cause, "failed to exec"))
        remedy = "install the package fuse3, or mount as root";
    else if (strstr(cause, "mountpoint") || strstr(cause, "mounting over"))
        remedy = "choose a directory of your own";
    else if (strstr(cause, "Invalid argument"))
        remedy = "see `dmesg` for the option that the kernel refused";
    return error_set(error, -EPERM, "cannot mount on %s (%s); %s", ESCAPED(daemon->point),
                     ESCAPED(cause), remedy);
}

/* ---- Mounting ---- */

static int add_flags(char **list, const struct mount_options *options)
{
    unsigned long flags = options->flags;
    const struct {
        bool wanted;
        const char *name;
    } choices[] = {
        {true, "subtype=adaptfs,default_permissions"},
        {flags & MS_RDONLY, "ro"},
        {!(flags & MS_NOSUID), "suid"},
        {!(flags & MS_NODEV), "dev"},
        {flags & MS_NOEXEC, "noexec"},
        {flags & MS_SYNCHRONOUS, "sync"},
        {flags & MS_DIRSYNC, "dirsync"},
        {flags & MS_NOATIME, "noatime"},
        {options->allow_other, "allow_other"},
        {options->auto_unmount, "auto_unmount"},
        {options->debug, "debug"},
        {options->labels[0], options->labels + 1},
    };

    for (size_t i = 0; i < COUNT_OF(choices); i++)
        if (choices[i].wanted)
            TRY(fuse_opt_add_opt(list, choices[i].name));
    return 0;
}

static struct fuse_session *new_session(struct daemon *daemon)
{
    char source[PATH_MAX + sizeof("fsname=")];
    char *list = NULL;
    struct fuse_args arguments = FUSE_ARGS_INIT(0, NULL);
    struct fuse_session *session = NULL;

    (void)snprintf(source, sizeof(source), "fsname=%s", daemon->pool_path);
    if (add_flags(&list, &daemon->options) == 0 && fuse_opt_add_opt_escaped(&list, source) == 0 &&
        fuse_opt_add_arg(&arguments, "adaptfs") == 0 && fuse_opt_add_arg(&arguments, "-o") == 0 &&
        fuse_opt_add_arg(&arguments, list) == 0)
        session = fuse_session_new(&arguments, &handlers, sizeof(handlers), daemon);
    fuse_opt_free_args(&arguments);
    free(list);
    return session;
}

/* The daemon keeps to the atime flags itself, so only nosymfollow depends on the kernel's copy. */
static int apply_late_flags(const struct daemon *daemon, struct error *error)
{
    unsigned long flags = daemon->options.flags;

    if (!(flags & LATE_FLAGS) ||
        mount(NULL, daemon->point, NULL, MS_REMOUNT | MS_BIND | flags, NULL) == 0 ||
        !(flags & MS_NOSYMFOLLOW))
        return 0;
    return error_set(error, -errno, "option 'nosymfollow': %s; mount as root, or leave it out",
                     strerror(errno));
}

int mount_attach(struct daemon *daemon, struct error *error)
{
    struct capture capture;
    char cause[256];

    capture_begin(&capture);
    daemon->session = new_session(daemon);
    int result = daemon->session ? fuse_session_mount(daemon->session, daemon->point) : -1;
    capture_end(&capture, cause, sizeof(cause));
    if (result < 0)
        return explain_refusal(daemon, cause, error);

    result = control_device_of(-1, daemon->point, &daemon->device);
    if (result == 0)
        result = shim_install(daemon);
    if (result < 0)
        return error_set(error, result, "cannot set up the mount on %s: %s; try again",
                         ESCAPED(daemon->point), strerror(-result));
    return apply_late_flags(daemon, error);
}

/* These files belong to this mount alone, and only root may write them. */
static void set_queue_limit(const struct daemon *daemon, const char *name, unsigned value)
{
    char path[96];

    (void)snprintf(path, sizeof(path), "/sys/class/bdi/%u:%u/%s", major(daemon->device),
                   minor(daemon->device), name);
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    if (fd < 0)
        return;
    (void)dprintf(fd, "%u\n", value);
    close(fd);
}

void mount_tune(const struct daemon *daemon)
{
    set_queue_limit(daemon, "read_ahead_kb", REQUEST_DATA_MAX / KIB);
    /* FUSE gets a hundredth of the machine's allowance of dirty pages unless root says more. */
    if (daemon->options.cache == CACHE_BACK)
        set_queue_limit(daemon, "max_ratio", 50);
}

/* ---- Unmounting ---- */

bool mount_is_connected(const struct daemon *daemon)
{
    struct pollfd device = {.fd = fuse_session_fd(daemon->session)};

    return poll(&device, 1, 0) == 0;
}

/* The mount may have been moved, detached or covered, and the path may now be another's. */
static bool is_at_its_point(const struct daemon *daemon)
{
    dev_t device = 0;

    return control_device_of(-1, daemon->point, &device) == 0 && device == daemon->device;
}

static bool has_queued_requests(const struct daemon *daemon)
{
    struct pollfd queue = {.fd = fuse_session_fd(daemon->session), .events = POLLIN};

    return poll(&queue, 1, 0) > 0 && queue.revents == POLLIN;
}

/* For FUSE, syncfs may only start the writes. Writers that never pause get a few seconds. */
static void await_lull(struct daemon *daemon)
{
    uint64_t deadline = monotonic_ns() + LULL_WAIT_NS;

    for (bool busy = true; busy && monotonic_ns() < deadline;) {
        uint64_t writes = workers_count(daemon, FUSE_WRITE);
        usleep(LULL_US);
        busy = has_queued_requests(daemon) || workers_count(daemon, FUSE_WRITE) != writes;
    }
}

void mount_write_back(struct daemon *daemon)
{
    if (!mount_is_connected(daemon) || !is_at_its_point(daemon))
        return;
    int fd = open(daemon->point, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0 || syncfs(fd) < 0)
        daemon_log(daemon, LOG_WARNING, "cannot write back the kernel's cache of %s: %s",
                   ESCAPED(daemon->point), strerror(errno));
    if (fd >= 0)
        close(fd);
    await_lull(daemon);
}

void mount_detach(struct daemon *daemon)
{
    if (!daemon->session)
        return;
    /* libfuse unmounts by path, and leaves the path alone once the kernel has let go. */
    if (daemon->device == 0 || !mount_is_connected(daemon) || is_at_its_point(daemon))
        fuse_session_unmount(daemon->session);
    fuse_session_destroy(daemon->session);
    daemon->session = NULL;
}
