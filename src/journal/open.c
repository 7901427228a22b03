/* Opening and closing the journal, and its counters. */
#include "journal_private.h"

#include <stdlib.h>
#include <string.h>

int journal_format(struct pool *pool)
{
    struct journal_mark mark = {.clean = true};
    return mark_write(pool, &mark, POINT_OTHER);
}

static struct journal *journal_new(struct pool *pool)
{
    struct journal *journal = aligned_alloc(_Alignof(struct journal), sizeof *journal);
    if (!journal)
        return NULL;
    memset(journal, 0, sizeof *journal);
    journal->pool = pool;
    journal->stripes_fd = -1;
    journal->lane_count = pool->super.lane_count;
    journal->lane_size = pool->super.lane_size;
    journal->first_storable = pool_lanes_end(&pool->super);
    for (unsigned lane = 0; lane < POOL_LANES_MAX; lane++)
        pthread_mutex_init(&journal->lanes[lane].mutex, NULL);
    pthread_mutex_init(&journal->checkpoint_mutex, NULL);
    pthread_mutex_init(&journal->wake_mutex, NULL);
    pthread_condattr_t monotonic;
    pthread_condattr_init(&monotonic);
    pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
    pthread_cond_init(&journal->wake, &monotonic);
    pthread_condattr_destroy(&monotonic);
    return journal;
}

static int prepare_for_commits(struct journal *journal)
{
    TRY(keys_open(journal));
    TRY(-pthread_key_create(&journal->lane_key, NULL));
    journal->has_lane_key = true;
    for (unsigned lane = 0; lane < journal->lane_count; lane++) {
        journal->lanes[lane].staging = aligned_alloc(POOL_LINE, RECORD_MAX);
        if (!journal->lanes[lane].staging)
            return -ENOMEM;
    }
    return timer_start(journal);
}

int journal_open(struct pool *pool, const struct journal_space *space,
                 const struct journal_options *options, struct journal **out, struct error *error)
{
    struct journal *journal = journal_new(pool);
    int result = -ENOMEM;
    if (journal) {
        journal->space = *space;
        journal->options = *options;
        result = prepare_for_commits(journal);
    }
    if (result < 0)
        (void)error_set(error, result, "cannot open the journal of pool '%s': %s", pool_name(pool),
                        strerror(-result));
    else
        result = journal_recover(journal, error);
    if (result < 0)
        journal_drop(journal);
    else
        *out = journal;
    return result;
}

int journal_keys_fd(const struct journal *journal)
{
    return journal->stripes_fd;
}

int journal_attach(struct pool *pool, int keys_fd, struct journal **out)
{
    struct journal *journal = journal_new(pool);
    if (!journal)
        return -ENOMEM;
    journal->attached = true;
    int result = keys_attach(journal, keys_fd);
    if (result < 0)
        journal_drop(journal);
    else
        *out = journal;
    return result;
}

void journal_drop(struct journal *journal)
{
    if (!journal)
        return;
    timer_stop(journal);
    keys_close(journal);
    if (journal->has_lane_key)
        pthread_key_delete(journal->lane_key);
    for (unsigned lane = 0; lane < POOL_LANES_MAX; lane++) {
        pthread_mutex_destroy(&journal->lanes[lane].mutex);
        free(journal->lanes[lane].staging);
    }
    pthread_mutex_destroy(&journal->checkpoint_mutex);
    pthread_mutex_destroy(&journal->wake_mutex);
    pthread_cond_destroy(&journal->wake);
    free(journal);
}

int journal_close(struct journal *journal)
{
    int result = 0;
    timer_stop(journal);
    if (!journal->pool->options.inspect && !journal->attached) {
        result = journal_checkpoint(journal);
        journal->mark.clean = true;
        journal->mark.secrets = false;
        if (result == 0)
            result = mark_write(journal->pool, &journal->mark, POINT_OTHER);
    }
    journal_drop(journal);
    return result;
}

static uint64_t peek(const uint64_t *counter)
{
    return __atomic_load_n(counter, __ATOMIC_RELAXED);
}

void journal_stats(struct journal *journal, struct journal_stats *stats)
{
    /* The lower count first, so that the difference is never negative. */
    uint64_t wiped_commits = __atomic_load_n(&journal->wiped_commits, __ATOMIC_ACQUIRE);
    *stats = (struct journal_stats){
        .retries = peek(&journal->stats.retries),
        .checkpoints = peek(&journal->stats.checkpoints),
        .damage_seen = peek(&journal->stats.damage_seen),
        .retired_sequence = peek(&journal->stats.retired_sequence),
        .last_sequence = peek(&journal->sequence),
        .recovered_records = journal->stats.recovered_records,
        .secret_commits = peek(&journal->stats.secret_commits) - wiped_commits,
        .wiped_bytes = peek(&journal->stats.wiped_bytes),
        .secrets_left = journal->stats.secrets_left,
        .was_clean = journal->stats.was_clean,
        .salvaged = journal->stats.salvaged,
    };
    for (unsigned number = 0; number < journal->lane_count; number++) {
        struct journal_lane_info info;
        journal_lane_info(journal, number, &info);
        stats->commits += peek(&journal->lanes[number].commits);
        stats->record_bytes += peek(&journal->lanes[number].record_bytes);
        stats->live_bytes += info.live_bytes;
    }
}

void journal_lane_info(struct journal *journal, unsigned number, struct journal_lane_info *info)
{
    const struct lane *lane = &journal->lanes[number];
    /* The tails first: they never pass the heads. */
    uint64_t retired = __atomic_load_n(&lane->retired_commits, __ATOMIC_ACQUIRE);
    uint64_t tail = __atomic_load_n(&lane->tail, __ATOMIC_ACQUIRE);
    *info = (struct journal_lane_info){
        .at = lane_offset(journal, number, 0),
        .size = journal->lane_size,
        .live_bytes = peek(&lane->head) - tail,
        .live_records = peek(&lane->commits) - retired,
    };
}
