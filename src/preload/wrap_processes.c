/*
 * libc's calls that give descriptions to another process or program. A handler for fork would not
 * do: it may run with the program's allocator locked, which the holder of the shim's mutex may
 * need.
 */
#include <pty.h>
#include <sched.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

#include "shim.h"

/* NOLINTBEGIN(bugprone-macro-parentheses): `arguments` brings its own. */
#define SHARES(type, name, parameters, arguments)                                                  \
    EXPORT type name parameters                                                                    \
    {                                                                                              \
        sharing_begin();                                                                           \
        return NEXT(name) arguments;                                                               \
    }
/* NOLINTEND(bugprone-macro-parentheses) */

/* clang-format off */
SHARES(pid_t, fork, (void), ())
SHARES(pid_t, _Fork, (void), ())
SHARES(int, daemon, (int nochdir, int noclose), (nochdir, noclose))
SHARES(int, forkpty,
       (int *amaster, char *name, const struct termios *termp, const struct winsize *winp),
       (amaster, name, termp, winp))
SHARES(int, system, (const char *command), (command))
SHARES(FILE *, popen, (const char *command, const char *modes), (command, modes))
SHARES(int, posix_spawn,
       (pid_t *pid, const char *path, const posix_spawn_file_actions_t *file_actions,
        const posix_spawnattr_t *attrp, char *const argv[], char *const envp[]),
       (pid, path, file_actions, attrp, argv, envp))
SHARES(int, posix_spawnp,
       (pid_t *pid, const char *file, const posix_spawn_file_actions_t *file_actions,
        const posix_spawnattr_t *attrp, char *const argv[], char *const envp[]),
       (pid, file, file_actions, attrp, argv, envp))
/* clang-format on */

EXPORT int clone(int (*fn)(void *), void *child_stack, int flags, void *arg, ...)
{
    va_list arguments;
    va_start(arguments, arg);
    pid_t *parent_tid = va_arg(arguments, pid_t *);
    void *tls = va_arg(arguments, void *);
    pid_t *child_tid = va_arg(arguments, pid_t *);
    va_end(arguments);
    if (!(flags & CLONE_THREAD))
        sharing_begin();
    return NEXT(clone)(fn, child_stack, flags, arg, parent_tid, tls, child_tid);
}

#ifdef __x86_64__
__attribute__((used)) __typeof__(&vfork) before_vfork(void);

__typeof__(&vfork) before_vfork(void)
{
    sharing_begin();
    return NEXT(vfork);
}

/* The child runs on its parent's stack, so no frame of the shim's may be left to return through. */
__asm__(".pushsection .text\n"
        ".globl vfork\n"
        ".type vfork, @function\n"
        "vfork:\n"
        "    endbr64\n"
        "    push %rax\n"
        "    call before_vfork\n"
        "    pop %rcx\n"
        "    jmp *%rax\n"
        ".size vfork, . - vfork\n"
        ".popsection");
#else
/* C cannot wrap a call whose child runs on its parent's stack, and POSIX allows this instead. */
EXPORT pid_t vfork(void)
{
    return fork();
}
#endif

static bool carries_descriptors(struct msghdr *message)
{
    for (struct cmsghdr *part = CMSG_FIRSTHDR(message); part; part = CMSG_NXTHDR(message, part)) {
        if (part->cmsg_level == SOL_SOCKET && part->cmsg_type == SCM_RIGHTS)
            return true;
    }
    return false;
}

EXPORT ssize_t sendmsg(int fd, const struct msghdr *message, int flags)
{
    /* What the engine sends goes to the daemon, which keeps nothing. */
    if (!inside_shim && message && carries_descriptors((struct msghdr *)message))
        sharing_begin();
    return NEXT(sendmsg)(fd, message, flags);
}

/* ---- exec: the next program does not know that the file has grown ---- */

/* clang-format off */
SHARES(int, execv, (const char *path, char *const argv[]), (path, argv))
SHARES(int, execvp, (const char *file, char *const argv[]), (file, argv))
SHARES(int, execve, (const char *path, char *const argv[], char *const envp[]), (path, argv, envp))
SHARES(int, execvpe, (const char *file, char *const argv[], char *const envp[]), (file, argv, envp))
SHARES(int, fexecve, (int fd, char *const argv[], char *const envp[]), (fd, argv, envp))
SHARES(int, execveat, (int fd, const char *path, char *const argv[], char *const envp[], int flags),
       (fd, path, argv, envp, flags))
/* clang-format on */

static int exec_list(__typeof__(&execve) run, const char *path, const char *first, va_list rest,
                     bool has_environment)
{
    size_t count = 1;
    va_list counted;
    va_copy(counted, rest);
    for (const char *word = first; word; word = va_arg(counted, const char *))
        count++;
    va_end(counted);
    /* Not from the heap, which a child of vfork would leave to its parent. */
    char **words = alloca(count * sizeof(*words));
    words[0] = (char *)first;
    for (size_t i = 1; i < count; i++)
        words[i] = va_arg(rest, char *);
    sharing_begin();
    return run(path, words, has_environment ? va_arg(rest, char **) : environ);
}

#define EXEC_LIST(name, program, run, has_environment)                                             \
    EXPORT int name(const char *(program), const char *arg, ...)                                   \
    {                                                                                              \
        va_list rest;                                                                              \
        va_start(rest, arg);                                                                       \
        int result = exec_list(NEXT(run), program, arg, rest, has_environment);                    \
        va_end(rest);                                                                              \
        return result;                                                                             \
    }

EXEC_LIST(execl, path, execve, false)
EXEC_LIST(execle, path, execve, true)
EXEC_LIST(execlp, file, execvpe, false)
