/*
 * A process that aborts the FUSE connection if the daemon is killed.
 *
 * A thread that drops pages may wait, beyond the reach of signals, for a READ or WRITE that the
 * other threads died before answering. It keeps /dev/fuse open and the pool locked, so the kernel
 * never ends the connection, and every caller would wait for ever. Only another process can end it.
 */
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#include "control_wire.h"
#include "daemon_state.h"

#define DEATH_SIGNAL (SIGRTMIN + 2)
#define CONNECTIONS "/sys/fs/fuse/connections"

static _Noreturn void stand_guard(pid_t daemon_pid, int socket)
{
    struct frame frame;
    int fds[CONTROL_FDS_MAX];
    unsigned count = 0;
    sigset_t signals;

    /* Out of the way of signals to the daemon's group, and of whatever the daemon has open. */
    sigfillset(&signals);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    setsid();
    prctl(PR_SET_NAME, "fuse-guardian");
    if (prctl(PR_SET_PDEATHSIG, DEATH_SIGNAL) < 0 || chdir("/") < 0 || dup2(socket, 0) < 0)
        _exit(1);
    closefrom(1);
    if (wire_receive_frame((struct wire){.fd = 0}, &frame, fds, &count) < 0 || count != 1)
        _exit(1);

    /* The signal comes when the main thread ends, whatever the others are doing. */
    sigemptyset(&signals);
    sigaddset(&signals, DEATH_SIGNAL);
    if (getppid() == daemon_pid)
        TEMP_FAILURE_RETRY(sigwaitinfo(&signals, NULL));
    _exit(write(fds[0], "1", 1) != 1);
}

int guardian_start(struct guardian *guardian)
{
    pid_t daemon_pid = getpid();
    int ends[2];

    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) < 0)
        return -errno;
    pid_t child = fork();
    if (child == 0)
        stand_guard(daemon_pid, ends[1]);
    int result = child < 0 ? -errno : 0;
    close(ends[1]);
    if (child < 0)
        close(ends[0]);
    else
        *guardian = (struct guardian){child, ends[0]};
    return result;
}

/* A mount of the kernel's list of connections that is attached nowhere. Only root can make one. */
static int mount_connections(void)
{
    int context = fsopen("fusectl", FSOPEN_CLOEXEC);

    if (context < 0)
        return -1;
    int folder = fsconfig(context, FSCONFIG_CMD_CREATE, NULL, NULL, 0) < 0
                     ? -1
                     : fsmount(context, FSMOUNT_CLOEXEC, 0);
    close(context);
    return folder;
}

/* Closes `folder`. */
static int open_abort_file(int folder, dev_t device)
{
    char path[32];

    if (folder < 0)
        return -1;
    /* Named by the kernel's own form of the device number. */
    (void)snprintf(path, sizeof(path), "%u/abort", major(device) << 20 | minor(device));
    int fd = openat(folder, path, O_WRONLY | O_CLOEXEC);
    close(folder);
    return fd;
}

void guardian_arm(struct daemon *daemon)
{
    int fd = open_abort_file(open(CONNECTIONS, O_PATH | O_CLOEXEC), daemon->device);

    if (fd < 0)
        fd = open_abort_file(mount_connections(), daemon->device);
    /* Had the mount gone meanwhile, its number could be another's by now. */
    if (fd < 0 || !mount_is_connected(daemon) ||
        wire_send((struct wire){.fd = daemon->guardian.socket}, &(struct frame){0}, NULL, &fd, 1))
        guardian_stop(&daemon->guardian);
    if (fd >= 0)
        close(fd);
}

void guardian_stop(struct guardian *guardian)
{
    if (guardian->pid == 0)
        return;
    kill(guardian->pid, SIGKILL);
    TEMP_FAILURE_RETRY(waitpid(guardian->pid, NULL, 0));
    close(guardian->socket);
    guardian->pid = 0;
}
