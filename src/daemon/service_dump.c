/*
 * adapt-dump on a live mount. The view is written to a scratch file while commits are held back,
 * and the client gets that file afterwards, so a slow reader holds nobody up.
 */
#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "daemon_state.h"
#include "dump.h"

/* Other users hold writers back this long at most, and together for a tenth of the time at most. */
#define GUEST_FREEZE_MS 100U
#define GUEST_REST_FACTOR 9
#define PULSE_NS 50000000U

struct dumps {
    struct daemon *daemon;
    pthread_mutex_t guest_mutex; /* lets other users in one at a time, and guards the next field */
    uint64_t guest_turn_ns;
};

struct pulse_line {
    int socket;
    uint64_t next_ns;
};

static int start(struct daemon *daemon, void **context, struct error *error)
{
    struct dumps *dumps = calloc(1, sizeof(*dumps));
    if (!dumps)
        return error_set(error, -ENOMEM, "out of memory; free some and try again");
    dumps->daemon = daemon;
    pthread_mutex_init(&dumps->guest_mutex, NULL);
    *context = dumps;
    return 0;
}

static void stop(void *context)
{
    struct dumps *dumps = context;
    pthread_mutex_destroy(&dumps->guest_mutex);
    free(dumps);
}

static int send_pulse(void *context, uint64_t done, uint64_t total)
{
    struct pulse_line *line = context;
    const struct dump_pulse pulse = {done, total};
    uint64_t now = monotonic_ns();

    if (now < line->next_ns)
        return 0;
    line->next_ns = now + PULSE_NS;
    if (send(line->socket, &pulse, sizeof(pulse), MSG_DONTWAIT | MSG_NOSIGNAL) < 0 &&
        errno != EAGAIN)
        return -ECANCELED;
    return 0;
}

static bool is_in_group(void *context, uint32_t gid)
{
    const struct control_peer *peer = context;
    for (size_t i = 0; i < peer->group_count; i++)
        if (peer->groups[i] == gid)
            return true;
    return false;
}

/* Holding the directory open proves that the client can reach it, as a number would not. */
static int find_top(const struct daemon *daemon, int fd, snode_id *top)
{
    struct statx status;
    if (statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_TYPE | STATX_INO, &status) < 0 ||
        makedev(status.stx_dev_major, status.stx_dev_minor) != daemon->device ||
        !S_ISDIR(status.stx_mode))
        return -EINVAL;
    *top = SNODE((uint32_t)status.stx_ino);
    return 0;
}

static int show_to_guest(struct dumps *dumps, const struct dump_query *query,
                         const struct dump_options *options, FILE *out, struct error *error)
{
    pthread_mutex_lock(&dumps->guest_mutex);
    uint64_t now = monotonic_ns();
    if (now < dumps->guest_turn_ns)
        usleep((useconds_t)((dumps->guest_turn_ns - now) / 1000));
    uint64_t began = monotonic_ns();
    int result = dump_show(daemon_fs(dumps->daemon), query, options, out, error);
    uint64_t frozen = MIN(monotonic_ns() - began, (uint64_t)options->freeze_ms * 1000000);
    dumps->guest_turn_ns = began + (1 + GUEST_REST_FACTOR) * frozen;
    pthread_mutex_unlock(&dumps->guest_mutex);
    return result;
}

static int show(struct dumps *dumps, const struct control_peer *peer,
                const struct control_request *request, FILE *out, struct error *error)
{
    const struct dump_query *query = request->bytes;
    struct pulse_line line = {.socket = request->fds[DUMP_FD_PULSE]};
    struct dump_options options = {.context = &line, .progress = send_pulse};
    const struct fs_caller viewer = {
        .uid = peer->uid, .gid = peer->gid, .in_group = is_in_group, .context = (void *)peer};

    if (request->length != sizeof(*query) || request->fd_count != DUMP_FDS ||
        find_top(dumps->daemon, request->fds[DUMP_FD_TOP], &options.top) < 0)
        return error_set(error, -EINVAL,
                         "the daemon does not understand the request; use the adapt-dump of "
                         "adaptfs %s",
                         ADAPT_VERSION);
    if (!query->no_freeze)
        options.freeze_ms = peer->is_admin ? DUMP_FREEZE_ALWAYS : GUEST_FREEZE_MS;
    if (peer->is_admin)
        return dump_show(daemon_fs(dumps->daemon), query, &options, out, error);
    options.viewer = &viewer;
    return show_to_guest(dumps, query, &options, out, error);
}

static int no_scratch(int cause, struct error *error)
{
    return error_set(error, -cause,
                     "the daemon cannot keep the view in a scratch file: %s; make room in "
                     "/var/tmp, or unmount and give the pool",
                     strerror(cause));
}

static int call(void *context, struct control_session *session, struct control_request *request,
                struct error *error)
{
    int fd = dump_scratch_file();
    FILE *out = fd < 0 ? NULL : fdopen(fd, "w");
    if (!out) {
        if (fd >= 0)
            close(fd);
        return no_scratch(fd < 0 ? -fd : ENOMEM, error);
    }
    int result = show(context, control_peer(session), request, out, error);
    int attached = result < 0 ? 0 : control_attach_fd(session, fd);
    if (ferror(out) || attached < 0)
        result = no_scratch(attached < 0 ? -attached : ENOSPC, error);
    (void)fclose(out);
    return result;
}

const struct service service_dump = {.start = start, .stop = stop, .call = call};
