/* The background thread, which checkpoints soon after a commit and otherwise sleeps. */
#include "journal_private.h"

#include <time.h>

#define DEFAULT_COMMIT_MS 5000U
/* On `dax` a commit is durable already; the delay only bounds how long freed space waits. */
#define DAX_DELAY_MS 1000U

static struct timespec deadline(const struct journal *journal)
{
    unsigned commit_ms =
        journal->options.commit_ms ? journal->options.commit_ms : DEFAULT_COMMIT_MS;
    /* Half of the promised age is left for the syncs themselves. */
    uint64_t delay_ms = journal->pool->medium == POOL_FILE ? commit_ms / 2 : DAX_DELAY_MS;
    uint64_t due = journal->dirty_since + delay_ms * 1000000U;
    return (struct timespec){(time_t)(due / 1000000000U), (long)(due % 1000000000U)};
}

/* False when it is time to stop. */
static bool wait_until_due(struct journal *journal)
{
    pthread_mutex_lock(&journal->wake_mutex);
    while (!journal->stopping && !journal->hurried) {
        struct timespec due = deadline(journal);
        if (!journal->dirty)
            pthread_cond_wait(&journal->wake, &journal->wake_mutex);
        else if (pthread_cond_timedwait(&journal->wake, &journal->wake_mutex, &due) == ETIMEDOUT)
            break;
    }
    /* Before the checkpoint takes its cut, so that a commit after the cut arms the timer again. */
    __atomic_store_n(&journal->dirty, false, __ATOMIC_SEQ_CST);
    bool stopping = journal->stopping;
    pthread_mutex_unlock(&journal->wake_mutex);
    return !stopping;
}

static void *run(void *argument)
{
    struct journal *journal = argument;
    while (wait_until_due(journal)) {
        /* A failure has been logged, and has made the pool read-only. */
        int result = journal_checkpoint(journal);
        /* Only now, as the commits that found the lanes full meanwhile have been served. */
        pthread_mutex_lock(&journal->wake_mutex);
        __atomic_store_n(&journal->hurried, false, __ATOMIC_RELAXED);
        pthread_mutex_unlock(&journal->wake_mutex);
        if (result == 0)
            journal->space.release(journal->space.context);
    }
    return NULL;
}

int timer_start(struct journal *journal)
{
    if (journal->options.manual || journal->pool->options.inspect)
        return 0;
    TRY(thread_start(&journal->thread, "checkpoint", run, journal));
    journal->has_thread = true;
    return 0;
}

static void raise_flag(struct journal *journal, bool *flag)
{
    if (!journal->has_thread || __atomic_load_n(flag, __ATOMIC_SEQ_CST))
        return;
    pthread_mutex_lock(&journal->wake_mutex);
    if (!journal->dirty)
        journal->dirty_since = monotonic_ns();
    __atomic_store_n(flag, true, __ATOMIC_SEQ_CST);
    pthread_cond_signal(&journal->wake);
    pthread_mutex_unlock(&journal->wake_mutex);
}

void timer_stop(struct journal *journal)
{
    if (!journal->has_thread)
        return;
    raise_flag(journal, &journal->stopping);
    pthread_join(journal->thread, NULL);
    journal->has_thread = false;
}

void timer_arm(struct journal *journal)
{
    raise_flag(journal, &journal->dirty);
}

void journal_hurry(struct journal *journal)
{
    raise_flag(journal, &journal->hurried);
}
