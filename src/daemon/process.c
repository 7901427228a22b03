/* Going into the background, and saying when the mount is ready. */
#include <fcntl.h>
#include <fnmatch.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#include "daemon.h"

static _Noreturn void await_child(pid_t child, int ready_fd)
{
    char ready;
    int status = 0;

    if (TEMP_FAILURE_RETRY(read(ready_fd, &ready, 1)) == 1)
        _exit(EXIT_SUCCESS);
    if (TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) == child && WIFEXITED(status))
        _exit(WEXITSTATUS(status));
    (void)fprintf(stderr,
                  "adaptfs: the daemon died while mounting (%s); run fsck.adaptfs on the pool\n",
                  strsignal(WTERMSIG(status)));
    _exit(EXIT_FAILURE);
}

int process_detach(const char *pool, struct error *error)
{
    int ends[2];

    /* The caller's locks and pipes must not live as long as the mount, unless one is the pool. */
    if (fnmatch("/@(dev|proc/*)/fd/*", pool, FNM_EXTMATCH) != 0)
        closefrom(STDERR_FILENO + 1);
    pid_t child = pipe2(ends, O_CLOEXEC) < 0 ? -1 : fork();

    if (child < 0)
        return error_set(error, -errno, "cannot start the daemon: %s; raise the limits of `ulimit`",
                         strerror(errno));
    if (child > 0) {
        close(ends[1]);
        await_child(child, ends[0]);
    }
    close(ends[0]);
    return ends[1];
}

/* The whole of sd_notify(3) that we need, which is not worth a dependency on libsystemd. */
static void notify_manager(const char *message)
{
    const char *path = getenv("NOTIFY_SOCKET");
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    size_t length = path ? strlen(path) : 0;

    if (length == 0 || length >= sizeof(address.sun_path) || !strchr("/@", path[0]))
        return;
    memcpy(address.sun_path, path, length);
    if (path[0] == '@')
        address.sun_path[0] = '\0';
    int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return;
    sendto(fd, message, strlen(message), MSG_NOSIGNAL, (struct sockaddr *)&address,
           (socklen_t)(offsetof(struct sockaddr_un, sun_path) + length));
    close(fd);
}

static void leave_terminal(void)
{
    int nothing = open("/dev/null", O_RDWR | O_CLOEXEC);

    setsid();
    for (int fd = 0; nothing >= 0 && fd <= STDERR_FILENO; fd++)
        dup2(nothing, fd);
    if (nothing > STDERR_FILENO)
        close(nothing);
}

void process_ready(int parent_fd, const char *status)
{
    char message[2048];

    (void)snprintf(message, sizeof(message), "READY=1\nSTATUS=%s", status);
    /* The working directory would keep some other mount busy. */
    (void)!chdir("/");
    if (parent_fd < 0) {
        notify_manager(message);
        return;
    }
    leave_terminal();
    (void)!write(parent_fd, "", 1);
    close(parent_fd);
}

void process_stopping(void)
{
    notify_manager("STOPPING=1");
}
