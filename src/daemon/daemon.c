/* Starting and stopping the daemon's parts, in order. */
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/mount.h>
#include <unistd.h>

#include "handlers.h"

void daemon_log(const struct daemon *daemon, int priority, const char *format, ...)
{
    char line[1024];
    va_list arguments;

    va_start(arguments, format);
    (void)vsnprintf(line, sizeof(line), format, arguments);
    va_end(arguments);
    if (daemon->options.log)
        daemon->options.log(daemon->options.log_context, priority, line);
}

struct fs *daemon_fs(struct daemon *daemon)
{
    return daemon->fs;
}

enum cache_mode daemon_cache_mode(const struct daemon *daemon)
{
    return daemon->options.cache;
}

bool daemon_read_only(const struct daemon *daemon)
{
    return daemon->options.flags & MS_RDONLY;
}

bool daemon_absorb_fault(struct daemon *daemon, const void *address)
{
    return daemon->fs && pool_absorb_fault(daemon->fs->store.pool, address);
}

/* ---- The pool ---- */

/* Under cache=back the kernel stamps files too, and times must not run backwards between us. */
static struct timespec kernel_clock(void *context)
{
    struct timespec now;

    (void)context;
    clock_gettime(CLOCK_REALTIME_COARSE, &now);
    return now;
}

static struct fs_options file_system_options(const struct daemon *daemon)
{
    const struct mount_options *options = &daemon->options;
    bool read_only = daemon_read_only(daemon);

    return (struct fs_options){
        .store.pool = {.inspect = read_only && access(options->pool, W_OK) < 0,
                       .prefault = !read_only,
                       .log = options->log,
                       .log_context = options->log_context},
        .store.journal.commit_ms = options->commit_ms,
        .names.sans_off = options->sans_off || read_only,
        .atime = options->flags & MS_NOATIME       ? FS_NOATIME
                 : options->flags & MS_STRICTATIME ? FS_STRICTATIME
                                                   : FS_RELATIME,
        .no_directory_atime = options->flags & MS_NODIRATIME,
        .read_only = read_only,
        .count_holds = true,
        .clock = options->cache == CACHE_BACK ? kernel_clock : NULL,
    };
}

static int make_missing_pool(struct daemon *daemon, struct error *error)
{
    const struct mount_options *options = &daemon->options;
    struct pool_recipe recipe = {.size = options->size,
                                 .progress = options->progress,
                                 .progress_context = options->log_context};

    if (access(options->pool, F_OK) == 0 || errno != ENOENT)
        return 0;
    if (options->size == 0)
        return error_set(error, -ENOENT,
                         "pool %s does not exist; make it with mkfs.adaptfs, or add -o size=SIZE",
                         ESCAPED(options->pool));
    TRY(fs_create_pool(options->pool, &recipe, NULL, error));
    daemon->made_pool = true;
    return 0;
}

static int open_pool(struct daemon *daemon, struct error *error)
{
    TRY(make_missing_pool(daemon, error));
    struct fs_options options = file_system_options(daemon);
    int result = fs_open(daemon->options.pool, &options, &daemon->fs, error);
    /* Its feature flags forbid even the writes of recovery, so that happens in private. */
    if (result == -EROFS && options.read_only && !options.store.pool.inspect) {
        options.store.pool.inspect = true;
        result = fs_open(daemon->options.pool, &options, &daemon->fs, error);
    }
    TRY(result);
    if (!realpath(daemon->options.pool, daemon->pool_path))
        return error_set(error, -errno, "pool %s: %s; give a shorter path to it",
                         ESCAPED(daemon->options.pool), strerror(errno));

    struct journal_stats journal;
    journal_stats(daemon->fs->store.journal, &journal);
    if (!journal.was_clean)
        daemon_log(daemon, LOG_NOTICE, "%s was not unmounted cleanly; recovered %llu transactions",
                   ESCAPED(daemon->pool_path), (unsigned long long)journal.recovered_records);
    return 0;
}

void daemon_describe(const struct daemon *daemon, char *out, size_t capacity)
{
    const struct pool *pool = daemon->fs->store.pool;
    unsigned commit_ms = daemon->options.commit_ms ? daemon->options.commit_ms : 5000;
    char promise[96] = "changes are durable at once";

    if (daemon_read_only(daemon))
        (void)snprintf(promise, sizeof(promise), "read-only");
    else if (pool->medium == POOL_MEMORY)
        (void)snprintf(promise, sizeof(promise), "the pool is lost at reboot or power-off");
    else if (pool->medium == POOL_FILE)
        (void)snprintf(promise, sizeof(promise), "changes are durable at fsync, or after %g s",
                       commit_ms / 1000.0);
    else if (daemon->options.cache == CACHE_BACK)
        (void)snprintf(promise, sizeof(promise), "writes are durable at fsync or close");
    (void)snprintf(out, capacity, "mounted %s (%s) on %s; medium %s: %s",
                   ESCAPED(daemon->pool_path), SIZE_TEXT(pool_size(pool)), ESCAPED(daemon->point),
                   pool_medium_name(pool->medium), promise);
}

/* ---- The whole ---- */

static int explain_shortage(int code, struct error *error)
{
    return error_set(error, code, "cannot start the daemon: %s; raise the limits of `ulimit`",
                     strerror(-code));
}

static int start_parts(struct daemon *daemon, struct error *error)
{
    TRY(mount_point_prepare(daemon->options.point, daemon->point, error));
    TRY(mount_check_access(&daemon->options, error));
    daemon->ended_fd = eventfd(0, EFD_CLOEXEC);
    if (daemon->ended_fd < 0)
        return explain_shortage(-errno, error);
    int result = guardian_start(&daemon->guardian);
    if (result == 0)
        result = refills_open(&daemon->refills);
    if (result < 0)
        return explain_shortage(result, error);
    TRY(open_pool(daemon, error));
    TRY(mount_attach(daemon, error));
    guardian_arm(daemon);
    result = notifier_start(daemon);
    if (result < 0)
        return explain_shortage(result, error);
    TRY(caching_start(daemon, error));
    TRY(services_start(daemon, error));
    TRY(workers_greet(daemon, error));
    mount_tune(daemon);
    TRY(services_listen(daemon, error));
    result = workers_start(daemon);
    return result < 0 ? explain_shortage(result, error) : 0;
}

/* Each step passes over a part that never started. */
static int stop_parts(struct daemon *daemon)
{
    services_hang_up(daemon);
    cache_stop(daemon->cache);
    mendings_stop(daemon);
    notifier_stop(daemon);
    workers_stop(daemon);
    services_stop(daemon);
    workers_free(daemon);
    mount_detach(daemon);
    guardian_stop(&daemon->guardian);
    notifier_free(daemon);
    cache_close(daemon->cache);
    refills_close(&daemon->refills);

    /* Closing can meet a lost page too, and daemon_absorb_fault then needs the pool. */
    int result = daemon->fs ? fs_close(daemon->fs) : 0;
    daemon->fs = NULL;
    return result;
}

static void free_daemon(struct daemon *daemon)
{
    if (daemon->ended_fd >= 0)
        close(daemon->ended_fd);
    pthread_key_delete(daemon->request_key);
    free(daemon);
}

int daemon_start(const struct mount_options *options, struct daemon **out, struct error *error)
{
    struct daemon *daemon = calloc(1, sizeof(*daemon));

    if (!daemon || pthread_key_create(&daemon->request_key, NULL) != 0) {
        free(daemon);
        return explain_shortage(-ENOMEM, error);
    }
    daemon->options = *options;
    daemon->ended_fd = -1;
    daemon->started_ns = monotonic_ns();
    *out = daemon;

    int result = start_parts(daemon, error);
    if (result < 0) {
        stop_parts(daemon);
        if (daemon->made_pool)
            unlink(options->pool);
        *out = NULL;
        free_daemon(daemon);
    }
    return result;
}

void daemon_wait(struct daemon *daemon, int stop_fd)
{
    struct pollfd events[] = {{.fd = daemon->ended_fd, .events = POLLIN},
                              {.fd = stop_fd, .events = POLLIN}};

    TEMP_FAILURE_RETRY(poll(events, COUNT_OF(events), -1));
}

int daemon_stop(struct daemon **running, struct error *error)
{
    struct daemon *daemon = *running;

    pool_announce_close(daemon->fs->store.pool);
    mount_write_back(daemon);
    int result = stop_parts(daemon);
    if (result < 0)
        error_set(error, result, "pool %s was not closed cleanly: %s; run fsck.adaptfs on it",
                  ESCAPED(daemon->pool_path), strerror(-result));
    else
        daemon_log(daemon, LOG_INFO, "unmounted %s", ESCAPED(daemon->point));
    *running = NULL;
    free_daemon(daemon);
    return result;
}
