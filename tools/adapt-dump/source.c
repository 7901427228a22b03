#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "control.h"
#include "direct.h"
#include "source.h"

/* ---- A pool ---- */

static void print_problem(void *context, const char *line)
{
    struct source *source = context;
    cli_progress_end(&source->progress);
    cli_error(source->program, "%s", line);
}

static void print_log(void *context, int priority, const char *line)
{
    if (priority <= LOG_WARNING)
        print_problem(context, line);
}

static int show_progress(void *context, uint64_t done, uint64_t total)
{
    struct source *source = context;
    cli_progress_update(&source->progress, done, total);
    return 0;
}

static void keep_record(void *context, const struct journal_record_info *record)
{
    struct source *source = context;
    struct journal_record_info *copy = vec_append(&source->recovered, sizeof(*copy), 1);
    if (copy)
        *copy = *record;
}

static int open_pool(struct source *source, const char *path, struct error *error)
{
    const struct fs_options options = {
        .store.pool = {.inspect = true, .log = print_log, .log_context = source},
        .store.journal = {.salvage = true, .recovered = keep_record, .recovered_context = source},
        .names.observer = true,
    };
    TRY(fs_open(path, &options, &source->fs, error));
    /* Without the clients' logs the rest is still worth showing. */
    if (direct_recover(source->fs, error) < 0)
        print_log(source, LOG_WARNING, error->text);
    return 0;
}

static struct dump_options pool_dump_options(struct source *source, FILE *out)
{
    return (struct dump_options){
        .recovered = source->recovered.items,
        .recovered_count = source->recovered.count,
        .context = source,
        /* Output on the terminal is its own sign of life. */
        .progress = isatty(fileno(out)) ? NULL : show_progress,
    };
}

/* ---- A mount ---- */

struct mount_search {
    struct source *source;
    struct stat pool;
};

static int match_mount(void *context, const struct control_mount *mount)
{
    struct mount_search *search = context;
    struct stat pool, point;
    if (strcmp(mount->root, "/") != 0 || stat(mount->pool, &pool) < 0 ||
        pool.st_dev != search->pool.st_dev || pool.st_ino != search->pool.st_ino ||
        stat(mount->point, &point) < 0 || point.st_dev != mount->device)
        return 0;
    (void)snprintf(search->source->mount, sizeof(search->source->mount), "%s", mount->point);
    return 1;
}

struct listener {
    struct source *source;
    int socket;
};

static void *listen_to_progress(void *context)
{
    const struct listener *listener = context;
    struct dump_pulse pulse;
    while (recv(listener->socket, &pulse, sizeof(pulse), 0) == sizeof(pulse))
        show_progress(listener->source, pulse.done, pulse.total);
    return NULL;
}

static int call_daemon(struct source *source, const struct dump_query *query, int top,
                       struct control_reply *reply, struct error *error)
{
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0)
        return error_set(error, -errno, "cannot make a socket: %s", strerror(errno));
    const struct control_request request = {
        .service = CONTROL_DUMP,
        .bytes = query,
        .length = sizeof(*query),
        .fds = {[DUMP_FD_TOP] = top, [DUMP_FD_PULSE] = ends[1]},
        .fd_count = DUMP_FDS,
    };
    struct listener listener = {source, ends[0]};
    pthread_t thread;
    bool listening = thread_start(&thread, "progress", listen_to_progress, &listener) == 0;

    int result = control_call_once(source->mount, &request, reply, error);
    shutdown(ends[0], SHUT_RDWR);
    if (listening)
        pthread_join(thread, NULL);
    close(ends[0]);
    close(ends[1]);
    cli_progress_end(&source->progress);
    return result;
}

static int copy_answer(int fd, FILE *out, struct error *error)
{
    char buffer[64 * KIB];
    ssize_t length;
    for (off_t at = 0; (length = pread(fd, buffer, sizeof(buffer), at)) > 0; at += length)
        if (fwrite(buffer, 1, (size_t)length, out) != (size_t)length)
            return error_set(error, -EPIPE, "the output is incomplete");
    if (length < 0)
        return error_set(error, -errno, "cannot read the daemon's answer: %s", strerror(errno));
    return 0;
}

/* The shell completes paths as they are on this machine, so those are understood too. */
static void strip_mount(const char *mount, char *subject)
{
    size_t length = strlen(mount);
    if (length > 1 && strncmp(subject, mount, length) == 0 && subject[length] == '/')
        memmove(subject, subject + length, strlen(subject + length) + 1);
    else if (strcmp(subject, mount) == 0)
        memcpy(subject, "/", 2);
}

static int ask_daemon(struct source *source, struct dump_query query, FILE *out,
                      struct error *error)
{
    struct control_reply reply = {0};
    int top = open(source->mount, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (top < 0)
        return error_set(error, -errno, "%s: %s", ESCAPED(source->mount), strerror(errno));
    strip_mount(source->mount, query.subject);
    int result = call_daemon(source, &query, top, &reply, error);
    close(top);
    TRY(result);
    int copied = reply.fd_count == 1 ? copy_answer(reply.fds[0], out, error)
                                     : error_set(error, -EPROTO, "the daemon sent no answer");
    for (unsigned i = 0; i < reply.fd_count; i++)
        close(reply.fds[i]);
    return copied < 0 ? copied : result;
}

/* ---- Either ---- */

int source_open(struct source *source, const struct cli_program *program, const char *path,
                struct error *error)
{
    struct mount_search search = {.source = source};
    int cause = stat(path, &search.pool) == 0 ? 0 : errno;

    *source = (struct source){.program = program};
    cli_progress_begin(&source->progress, "Reading");
    if (cause == ENOTCONN)
        return error_set(error, -cause,
                         "%s: the daemon of this mount has died; give the pool's file instead",
                         ESCAPED(path));
    if (cause == 0 && S_ISDIR(search.pool.st_mode)) {
        if (!realpath(path, source->mount))
            return error_set(error, -errno, "%s: %s", ESCAPED(path), strerror(errno));
        return 0;
    }
    if (cause == 0 && control_each_mount(match_mount, &search) > 0)
        return 0;
    return open_pool(source, path, error);
}

void source_close(struct source *source)
{
    cli_progress_end(&source->progress);
    if (source->fs)
        fs_drop(source->fs);
    source->fs = NULL;
    vec_free(&source->recovered);
}

int source_show(struct source *source, const struct dump_query *query, FILE *out,
                struct error *error)
{
    if (!source->fs)
        return ask_daemon(source, *query, out, error);
    struct dump_options options = pool_dump_options(source, out);
    return dump_show(source->fs, query, &options, out, error);
}

int source_tar(struct source *source, FILE *out, struct error *error)
{
    if (!source->fs)
        return error_set(error, -EBUSY,
                         "--tar needs a pool that is not mounted; unmount it, or run "
                         "tar --sparse --xattrs --acls -c on %s",
                         ESCAPED(source->mount));
    struct dump_options options = pool_dump_options(source, out);
    options.problem = print_problem;
    return dump_tar(source->fs, &options, out, error);
}
