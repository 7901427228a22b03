#include "visitors.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <unistd.h>

/* How long a visitor is given to finish an open, if nothing shows that it has. */
#define VISIT_LASTS_MS 2000

/* A note is one word: the millisecond of the visit, over a tag of the inode, over the thread's ID.
 */
#define THREAD_BITS 22U
#define TAG_BITS 14U
#define TICK_SHIFT (THREAD_BITS + TAG_BITS)
#define LOW_BITS(value, count) ((value) & (((uint64_t)1 << (count)) - 1))

static uint64_t note_for(snode_id inode, pid_t thread)
{
    uint64_t tick = monotonic_ns() / 1000000;
    return tick << TICK_SHIFT | LOW_BITS(inode.v, TAG_BITS) << THREAD_BITS |
           LOW_BITS((uint64_t)thread, THREAD_BITS);
}

/* One too high, so that a note that was made just after `fresh` is not taken for ancient. */
static uint64_t age_of(uint64_t note, uint64_t fresh)
{
    if (!note)
        return UINT64_MAX;
    return LOW_BITS((fresh >> TICK_SHIFT) + 1 - (note >> TICK_SHIFT), 64 - TICK_SHIFT);
}

/* Replaces the note whose low bits are the same, or else the oldest. False if it lost a race. */
static bool try_note(uint64_t *set, uint64_t fresh, unsigned key_bits)
{
    unsigned chosen = 0;
    uint64_t replaced = 0;
    for (unsigned way = 0; way < VISITOR_WAYS; way++) {
        uint64_t note = __atomic_load_n(&set[way], __ATOMIC_RELAXED);
        bool same = LOW_BITS(note ^ fresh, key_bits) == 0;
        if (same || way == 0 || age_of(note, fresh) > age_of(replaced, fresh)) {
            chosen = way;
            replaced = note;
        }
        if (same)
            break;
    }
    return __atomic_compare_exchange_n(&set[chosen], &replaced, fresh, false, __ATOMIC_SEQ_CST,
                                       __ATOMIC_RELAXED);
}

void visitors_note(struct visitors *visitors, snode_id inode, pid_t thread)
{
    /* All threads outside the daemon's PID namespace are 0, so they get a note for each file. */
    uint64_t *set = visitors->notes[(thread ? (uint32_t)thread : inode.v) % VISITOR_SETS];
    while (!try_note(set, note_for(inode, thread), thread ? THREAD_BITS : TICK_SHIFT))
        continue;
}

/* The calls in which programs mostly wait. Too many can open a file to list those instead. */
static bool is_a_wait(long call)
{
    /* clang-format off */
    static const long waits[] = {
        SYS_read, SYS_write, SYS_recvfrom, SYS_recvmsg, SYS_accept, SYS_accept4, SYS_futex,
        SYS_ppoll, SYS_pselect6, SYS_epoll_pwait, SYS_nanosleep, SYS_clock_nanosleep,
        SYS_wait4, SYS_waitid, SYS_rt_sigsuspend, SYS_rt_sigtimedwait,
#ifdef __x86_64__
        SYS_poll, SYS_select, SYS_epoll_wait, SYS_pause,
#endif
    };
    /* clang-format on */
    for (size_t i = 0; i < COUNT_OF(waits); i++) {
        if (call == waits[i])
            return true;
    }
    return false;
}

/* Whether a thread has ended, or is seen to be waiting for something else. */
static bool has_moved_on(pid_t thread)
{
    if (thread == 0)
        return false;
    char path[32], text[16] = "", *end;
    (void)snprintf(path, sizeof(path), "/proc/%d/syscall", thread);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd >= 0) {
        (void)!read(fd, text, sizeof(text) - 1);
        close(fd);
    }
    /* It says "running", or the number of a call, or -1 for none. Signal 0 sends nothing. */
    long call = strtol(text, &end, 10);
    if (end == text)
        return kill(thread, 0) < 0 && errno == ESRCH;
    return call == -1 || is_a_wait(call);
}

bool visitors_may_be_opening(struct visitors *visitors, snode_id inode, pid_t except)
{
    uint64_t tag = LOW_BITS(inode.v, TAG_BITS);
    for (unsigned i = 0; i < VISITOR_SETS * VISITOR_WAYS; i++) {
        uint64_t *place = &visitors->notes[i / VISITOR_WAYS][i % VISITOR_WAYS];
        uint64_t note = __atomic_load_n(place, __ATOMIC_SEQ_CST);
        pid_t thread = (pid_t)LOW_BITS(note, THREAD_BITS);
        if (LOW_BITS(note >> THREAD_BITS, TAG_BITS) == tag && thread != except &&
            age_of(note, note_for(inode, 0)) <= VISIT_LASTS_MS && !has_moved_on(thread))
            return true;
    }
    return false;
}

static bool is_of_file(int fd, dev_t device, snode_id inode)
{
    struct statx status;
    return statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_INO, &status) == 0 &&
           makedev(status.stx_dev_major, status.stx_dev_minor) == device &&
           status.stx_ino == inode.v;
}

/*
 * The kernel gives its own kind of write lease only to a file's one description. The client does
 * not ask by itself: stopped before it had given that back, it would hold every opener up for 45 s.
 */
bool description_is_alone(int fd, dev_t device, snode_id inode)
{
    if (!is_of_file(fd, device, inode) || fcntl(fd, F_SETLEASE, F_WRLCK) < 0)
        return false;
    bool unbroken = fcntl(fd, F_GETLEASE) == F_WRLCK;
    return fcntl(fd, F_SETLEASE, F_UNLCK) == 0 && unbroken;
}

pid_t thread_of_process(pid_t process, uint64_t thread)
{
    /* Signal 0 sends nothing, and EPERM still says that the thread is the process's. */
    if (thread >> THREAD_BITS || (tgkill(process, (pid_t)thread, 0) < 0 && errno != EPERM))
        return -1;
    return (pid_t)thread;
}
