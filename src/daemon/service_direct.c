/* Direct access: admits clients, passes their requests on, and keeps the kernel out of their way.
 */
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mount.h>

#include "direct.h"
#include "handlers.h"

struct direct_service {
    struct daemon *daemon;
    struct direct *direct;
};

struct direct *daemon_direct(struct daemon *daemon)
{
    const struct direct_service *service = daemon_service(daemon, CONTROL_DIRECT);
    return service->direct;
}

/* ---- The kernel ---- */

static int drop_pages(void *context, snode_id inode, uint64_t offset, uint64_t length)
{
    return daemon_drop_pages(context, inode, offset, length);
}

void daemon_announce_size(void *context, snode_id inode, uint64_t size)
{
    struct daemon *daemon = context;
    /* Storing no bytes at the end raises the kernel's size, which nothing else does unasked. */
    struct fuse_bufvec nothing = FUSE_BUFVEC_INIT(0);
    (void)fuse_lowlevel_notify_store(daemon->session, inode.v, (off_t)size, &nothing, 0);
    (void)daemon_drop_attributes(daemon, inode);
}

static enum direct_use use_of(enum inode_use use)
{
    if (use == USE_ATTRIBUTES)
        return DIRECT_USE_ATTRIBUTES;
    return use == USE_READ ? DIRECT_USE_READ : DIRECT_USE_WRITE;
}

static int enter(void *direct, snode_id inode, enum inode_use use)
{
    return direct_enter(direct, inode, use_of(use));
}

static void leave(void *direct, snode_id inode, enum inode_use use)
{
    direct_leave(direct, inode, use_of(use));
}

static bool is_volatile(void *direct, snode_id inode)
{
    return direct_is_leased(direct, inode);
}

/* ---- Clients ---- */

/* Whoever has the pool's file open for writing can do anything to it, so access adds no right. */
static bool proves_access(const struct pool *pool, int fd)
{
    struct stat ours, theirs;
    int flags = fcntl(fd, F_GETFL);
    return flags >= 0 && (flags & (O_ACCMODE | O_PATH)) == O_RDWR && fstat(pool->fd, &ours) == 0 &&
           fstat(fd, &theirs) == 0 && ours.st_dev == theirs.st_dev && ours.st_ino == theirs.st_ino;
}

static uint64_t namespace_of(const char *link)
{
    struct stat status;
    return stat(link, &status) == 0 ? status.st_ino : 0;
}

static int admit(struct daemon *daemon, const struct control_request *request, struct error *error)
{
    const struct pool *pool = daemon->fs->store.pool;
    const struct direct_hello *hello = request->bytes;
    if (request->length != sizeof(*hello) || hello->protocol != DIRECT_PROTOCOL)
        return error_set(error, -EPROTO,
                         "the daemon of %s is of another version; mount it again with this one",
                         ESCAPED(daemon->point));
    if (request->fd_count != 1 || !proves_access(pool, request->fds[0]))
        return error_set(error, -EACCES, "direct access to %s needs the right to write to %s",
                         ESCAPED(daemon->point), ESCAPED(daemon->pool_path));
    /* A write-back cache holds bytes and sizes that the daemon has not seen. */
    if (daemon_cache_mode(daemon) == CACHE_BACK || pool->options.inspect ||
        (pool->medium == POOL_FILE && daemon->options.flags & MS_SYNCHRONOUS))
        return error_set(error, -EOPNOTSUPP,
                         "%s offers no direct access; mount it without cache=back and sync",
                         ESCAPED(daemon->point));
    if (!pool_client_lives(pool, hello->client))
        return error_set(error, -ENOLCK, "the client holds no lock on %s",
                         ESCAPED(daemon->pool_path));
    return 0;
}

static int greet(const struct direct_service *service, struct control_session *session,
                 const struct control_request *request, struct error *error)
{
    const struct store *store = &service->daemon->fs->store;
    TRY(admit(service->daemon, request, error));
    const struct direct_hello *hello = request->bytes;
    struct direct_session *begun;
    TRY(direct_session_begin(service->direct, hello->client, &begun));
    *control_state(session) = begun;

    struct direct_welcome welcome = {namespace_of("/proc/self/ns/mnt"),
                                     namespace_of("/proc/self/ns/user")};
    TRY(control_attach_fd(session, direct_board_fd(service->direct)));
    if (store->pool->medium != POOL_FILE)
        TRY(control_attach_fd(session, journal_keys_fd(store->journal)));
    return control_write(session, &welcome, sizeof(welcome));
}

static int pass_on(struct control_session *session, const struct direct_request *request)
{
    struct direct_reply reply;
    TRY(direct_call(*control_state(session), request, &reply));
    return control_write(session, &reply, direct_reply_size(&reply));
}

static int read_for(struct control_session *session, const struct direct_request *request)
{
    if (request->count > DIRECT_SERVICE_READ_MAX)
        return -EINVAL;
    void *bytes = malloc(request->count + 1);
    if (!bytes)
        return -ENOMEM;
    ssize_t count = direct_read_for(*control_state(session), SNODE(request->inode), request->first,
                                    bytes, request->count);
    int result = count < 0 ? (int)count : control_write(session, bytes, (size_t)count);
    free(bytes);
    return result;
}

static int call(void *context, struct control_session *session, struct control_request *request,
                struct error *error)
{
    bool admitted = *control_state(session);
    if (request->operation == DIRECT_SERVICE_HELLO && !admitted)
        return greet(context, session, request, error);
    if (!admitted)
        return error_set(error, -EACCES, "direct access begins with showing the open pool");
    if (request->length == sizeof(struct direct_request)) {
        if (request->operation == DIRECT_SERVICE_CALL)
            return pass_on(session, request->bytes);
        if (request->operation == DIRECT_SERVICE_READ)
            return read_for(session, request->bytes);
    }
    return error_set(error, -EINVAL, "the request for direct access is malformed");
}

static void hang_up(void *context, struct control_session *session)
{
    (void)context;
    direct_session_end(*control_state(session));
}

/* ---- The service ---- */

static int start(struct daemon *daemon, void **context, struct error *error)
{
    struct direct_service *service = calloc(1, sizeof(*service));
    if (!service)
        return error_set(error, -ENOMEM, "not enough memory to start the daemon");
    struct direct_host host = {
        .context = daemon, .drop_pages = drop_pages, .announce_size = daemon_announce_size};
    int result = direct_open(daemon->fs, &host, &service->direct, error);
    if (result < 0) {
        free(service);
        return result;
    }
    service->daemon = daemon;
    daemon_set_guard(daemon, &(struct inode_guard){service->direct, enter, leave, is_volatile});
    *context = service;
    return 0;
}

static void stop(void *context)
{
    struct direct_service *service = context;
    stale_appends_await(service->daemon);
    direct_tend(service->direct);
    direct_close(service->direct);
    free(service);
}

static void count(void *context, void (*emit)(void *sink, const char *name, uint64_t value),
                  void *sink)
{
    const struct direct_service *service = context;
    struct direct_counters counters;
    direct_counters(service->direct, &counters);
    emit(sink, "clients_now", counters.sessions);
    emit(sink, "read_leases", counters.read_leases);
    emit(sink, "write_leases", counters.write_leases);
    emit(sink, "pins", counters.pins);
    emit(sink, "revocations", counters.revocations);
    emit(sink, "records_folded", counters.records_folded);
    emit(sink, "rescues", counters.rescues);
    emit(sink, "bad_logs", counters.bad_logs);
    emit(sink, "held_leases_now", counters.held);
}

const struct service service_direct = {
    .start = start, .stop = stop, .call = call, .hang_up = hang_up, .count = count};
