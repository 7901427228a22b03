/*
 * libc's calls that close, make or change descriptors. A descriptor is forgotten before it is
 * closed, so that its lease goes while the file is sure to exist, and again afterwards, as another
 * thread may have used it in between.
 */
#include <dirent.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <utmp.h>

#include "shim.h"

/* The fortified forms, which libc declares only to programs that are built to use them. */
EXPORT int __open_2(const char *file, int oflag);
EXPORT int __openat_2(int fd, const char *file, int oflag);
int __open64_2(const char *file, int oflag);
int __openat64_2(int fd, const char *file, int oflag);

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
    unsigned era = sharing_era_of(fd);
    return sharing_note(CLOSING(fd2, NEXT(dup2)(fd, fd2)), era);
}

EXPORT int dup3(int fd, int fd2, int flags)
{
    return sharing_note(CLOSING(fd2, NEXT(dup3)(fd, fd2, flags)), sharing_era_of(fd));
}

EXPORT int dup(int fd)
{
    return sharing_note(NEXT(dup)(fd), sharing_era_of(fd));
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

static void after_fcntl(int fd, long command, long result)
{
    if (command == F_SETFL)
        descriptors_reread_flags();
    if (command == F_DUPFD || command == F_DUPFD_CLOEXEC)
        sharing_note((int)result, sharing_era_of(fd));
}

EXPORT int fcntl(int fd, int cmd, ...)
{
    va_list arguments;
    va_start(arguments, cmd);
    void *argument = va_arg(arguments, void *);
    va_end(arguments);
    int result = NEXT(fcntl)(fd, cmd, argument);
    after_fcntl(fd, cmd, result);
    return result;
}

/* A number that comes back from open was closed, even if that was done out of the shim's sight. */
#define OPENING(flags, call)                                                                       \
    __extension__({                                                                                \
        unsigned era_ = ((flags)&O_ACCMODE) == O_RDWR ? sharing_era() : 0;                         \
        sharing_note(call, era_);                                                                  \
    })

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
    return OPENING(oflag, NEXT(open)(file, oflag, mode));
}

EXPORT int openat(int fd, const char *file, int oflag, ...)
{
    va_list arguments;
    va_start(arguments, oflag);
    mode_t mode = mode_argument(oflag, arguments);
    va_end(arguments);
    return OPENING(oflag, NEXT(openat)(fd, file, oflag, mode));
}

int __open_2(const char *file, int oflag)
{
    return OPENING(oflag, NEXT(__open_2)(file, oflag));
}

int __openat_2(int fd, const char *file, int oflag)
{
    return OPENING(oflag, NEXT(__openat_2)(fd, file, oflag));
}

EXPORT int mkstemp(char *template)
{
    return OPENING(O_RDWR, NEXT(mkstemp)(template));
}

EXPORT int mkostemp(char *template, int flags)
{
    return OPENING(O_RDWR, NEXT(mkostemp)(template, flags));
}

static bool makes_a_process(long number, long flags)
{
#ifdef SYS_fork
    if (number == SYS_fork)
        return true;
#endif
    return number == SYS_clone3 || (number == SYS_clone && !(flags & CLONE_THREAD));
}

static void before_raw_call(long number, const long argument[static 6])
{
    if (makes_a_process(number, argument[0]) || number == SYS_execve || number == SYS_execveat)
        sharing_begin();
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
        number == SYS_writev || number == SYS_pwritev2)
        descriptor_hand_to_kernel((int)argument[0], false);
    if (number == SYS_sendfile)
        descriptor_hand_to_kernel((int)argument[1], false);
}

static void after_raw_call(long number, const long argument[static 6], long result)
{
    static const long doubts[] = {SYS_setuid, SYS_setreuid, SYS_setresuid,  SYS_setfsuid,
                                  SYS_chroot, SYS_unshare,  SYS_pivot_root, SYS_setns};
    if (number == SYS_fcntl)
        after_fcntl((int)argument[0], argument[1], result);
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
    after_raw_call(sysno, argument, result);
    return result;
}

ALIAS(fcntl64, fcntl);
ALIAS(open64, open);
ALIAS(openat64, openat);
ALIAS(__open64_2, __open_2);
ALIAS(__openat64_2, __openat_2);
ALIAS(mkstemp64, mkstemp);
ALIAS(mkostemp64, mkostemp);
ALIAS(freopen64, freopen);
