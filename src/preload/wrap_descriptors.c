/*
 * libc's calls that close, make or change descriptors. A descriptor is forgotten before it is
 * closed, so that its lease goes while the file is sure to exist, and again afterwards, as another
 * thread may have used it in between.
 */
#include <dirent.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <utmp.h>

#include "shim.h"

static int forget(int fd)
{
    if (fd >= 0)
        descriptors_forget((unsigned)fd, (unsigned)fd);
    return fd;
}

/* Evaluates a call that closes or replaces `fd`. */
#define CLOSING(fd, call)                                                                          \
    __extension__({                                                                                \
        int closed_ = forget(fd);                                                                  \
        __typeof__(call) result_ = (call);                                                         \
        forget(closed_);                                                                           \
        result_;                                                                                   \
    })

EXPORT int close(int fd)
{
    return CLOSING(fd, NEXT(close)(fd));
}

EXPORT int dup2(int fd, int fd2)
{
    return CLOSING(fd2, NEXT(dup2)(fd, fd2));
}

EXPORT int dup3(int fd, int fd2, int flags)
{
    return CLOSING(fd2, NEXT(dup3)(fd, fd2, flags));
}

EXPORT int dup(int fd)
{
    return forget(NEXT(dup)(fd));
}

EXPORT int close_range(unsigned fd, unsigned max_fd, int flags)
{
    descriptors_forget(fd, max_fd);
    return NEXT(close_range)(fd, max_fd, flags);
}

EXPORT void closefrom(int lowfd)
{
    descriptors_forget((unsigned)MAX(lowfd, 0), UINT_MAX);
    NEXT(closefrom)(lowfd);
}

EXPORT int login_tty(int fd)
{
    descriptors_forget(STDIN_FILENO, STDERR_FILENO);
    return CLOSING(fd, NEXT(login_tty)(fd));
}

static int stream_fd(FILE *stream)
{
    int saved_errno = errno, fd = fileno(stream);
    errno = saved_errno;
    return fd;
}

EXPORT int fclose(FILE *stream)
{
    return CLOSING(stream_fd(stream), NEXT(fclose)(stream));
}

EXPORT FILE *freopen(const char *filename, const char *modes, FILE *stream)
{
    return CLOSING(stream_fd(stream), NEXT(freopen)(filename, modes, stream));
}

/* It may set O_APPEND, and the stream will append at the size that the kernel knows. */
EXPORT FILE *fdopen(int fd, const char *modes)
{
    descriptor_hand_to_kernel(fd, false);
    FILE *stream = NEXT(fdopen)(fd, modes);
    if (modes[0] == 'a')
        descriptors_reread_flags();
    return stream;
}

EXPORT int closedir(DIR *dirp)
{
    /* libc accepts NULL, though its header says otherwise. */
    DIR *volatile directory = dirp;
    return CLOSING(directory ? dirfd(dirp) : -1, NEXT(closedir)(dirp));
}

static void after_fcntl(long command, long result)
{
    if (command == F_SETFL)
        descriptors_reread_flags();
    if (command == F_DUPFD || command == F_DUPFD_CLOEXEC)
        forget((int)result);
}

EXPORT int fcntl(int fd, int cmd, ...)
{
    va_list arguments;
    va_start(arguments, cmd);
    void *argument = va_arg(arguments, void *);
    va_end(arguments);
    int result = NEXT(fcntl)(fd, cmd, argument);
    after_fcntl(cmd, result);
    return result;
}

/* A number that comes back from open was closed, even if that was done out of the shim's sight. */
static mode_t mode_argument(int flags, va_list arguments)
{
    return flags & O_CREAT || (flags & O_TMPFILE) == O_TMPFILE ? va_arg(arguments, mode_t) : 0;
}

EXPORT int open(const char *file, int oflag, ...)
{
    va_list arguments;
    va_start(arguments, oflag);
    mode_t mode = mode_argument(oflag, arguments);
    va_end(arguments);
    return forget(NEXT(open)(file, oflag, mode));
}

EXPORT int openat(int fd, const char *file, int oflag, ...)
{
    va_list arguments;
    va_start(arguments, oflag);
    mode_t mode = mode_argument(oflag, arguments);
    va_end(arguments);
    return forget(NEXT(openat)(fd, file, oflag, mode));
}

static void before_raw_call(long number, const long argument[static 6])
{
    if (number == SYS_close)
        forget((int)argument[0]);
    if (number == SYS_dup3)
        forget((int)argument[1]);
#ifdef SYS_dup2
    if (number == SYS_dup2)
        forget((int)argument[1]);
#endif
    if (number == SYS_close_range)
        descriptors_forget((unsigned)argument[0], (unsigned)argument[1]);
    if (number == SYS_mmap && !(argument[3] & MAP_ANONYMOUS))
        descriptor_hand_to_kernel((int)argument[4], true);
    if (number == SYS_copy_file_range || number == SYS_splice || number == SYS_write ||
        number == SYS_writev)
        descriptor_hand_to_kernel((int)argument[0], false);
    if (number == SYS_sendfile)
        descriptor_hand_to_kernel((int)argument[1], false);
}

static void after_raw_call(long number, long command, long result)
{
    static const long doubts[] = {SYS_setuid, SYS_setreuid, SYS_setresuid,  SYS_setfsuid,
                                  SYS_chroot, SYS_unshare,  SYS_pivot_root, SYS_setns};
    if (number == SYS_fcntl)
        after_fcntl(command, result);
    if (number == SYS_chdir || number == SYS_fchdir)
        paths_recheck();
    for (size_t i = 0; i < COUNT_OF(doubts); i++) {
        if (number == doubts[i])
            STORE(shim.paths_in_doubt, true);
    }
}

EXPORT long syscall(long sysno, ...)
{
    long argument[6];
    va_list arguments;
    va_start(arguments, sysno);
    for (size_t i = 0; i < COUNT_OF(argument); i++)
        argument[i] = va_arg(arguments, long);
    va_end(arguments);
    before_raw_call(sysno, argument);
    long result = NEXT(syscall)(sysno, argument[0], argument[1], argument[2], argument[3],
                                argument[4], argument[5]);
    after_raw_call(sysno, argument[1], result);
    return result;
}

ALIAS(fcntl64, fcntl);
ALIAS(open64, open);
ALIAS(openat64, openat);
ALIAS(freopen64, freopen);
