/* Background threads, time and RCU. */
#include "base.h"

#include <pthread.h>
#include <signal.h>
#include <time.h>
#include <urcu/urcu-bp.h>

uint64_t monotonic_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000U + (uint64_t)now.tv_nsec;
}

int thread_start(unsigned long *thread, const char *name, void *(*run)(void *), void *argument)
{
    sigset_t blocked;
    sigset_t saved;
    sigfillset(&blocked);
    /* A fault whose signal is blocked kills the process, whatever its handler. */
    sigdelset(&blocked, SIGBUS);
    sigdelset(&blocked, SIGSEGV);
    pthread_sigmask(SIG_SETMASK, &blocked, &saved);
    int result = pthread_create(thread, NULL, run, argument);
    pthread_sigmask(SIG_SETMASK, &saved, NULL);
    if (result == 0)
        (void)pthread_setname_np(*thread, name);
    return -result;
}

/* The thread sanitizer cannot see liburcu's ordering, so it is told. */
#ifdef ADAPT_THREAD_SANITIZER
#include <sanitizer/tsan_interface.h>
static char grace_period;
#define SECTION_ENDS() __tsan_release(&grace_period)
#define SECTIONS_HAVE_ENDED() __tsan_acquire(&grace_period)

__attribute__((no_sanitize_thread)) void copy_racy(void *out, const void *from, size_t length)
{
    /* Volatile, or the loop would become a call to the sanitizer's memcpy. */
    const volatile char *source = from;
    for (size_t i = 0; i < length; i++)
        ((char *)out)[i] = source[i];
}

__attribute__((no_sanitize_thread)) uint64_t load_racy(const uint64_t *word)
{
    return *(const volatile uint64_t *)word;
}
#else
#define SECTION_ENDS() ((void)0)
#define SECTIONS_HAVE_ENDED() ((void)0)
#endif

void rcu_enter(void)
{
    urcu_bp_read_lock();
}

void rcu_leave(void)
{
    SECTION_ENDS();
    urcu_bp_read_unlock();
}

void rcu_wait(void)
{
    urcu_bp_synchronize_rcu();
    SECTIONS_HAVE_ENDED();
}

bool rcu_inside(void)
{
    return urcu_bp_read_ongoing() != 0;
}
