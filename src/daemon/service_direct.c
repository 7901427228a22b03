/* Direct access: admits clients, passes their requests on, and keeps the kernel out of their way.
 */
#include <fcntl.h>
#include <linux/fuse.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/mount.h>
#include <unistd.h>

#include "direct.h"
#include "handlers.h"
#include "intents.h"
#include "visitors.h"

struct direct_service {
    struct daemon *daemon;
    struct direct *direct;
    struct direct_traffic *traffic;
    int traffic_fd;
    struct intents intents;
    struct visitors visitors;
    /* Held to write while the kernel is asked who has a file open. Nothing is locked under it. */
    pthread_rwlock_t probing;
};

struct direct *daemon_direct(struct daemon *daemon)
{
    const struct direct_service *service = daemon_service(daemon, CONTROL_DIRECT);
    return service->direct;
}

/* ---- The kernel ---- */

static void drop_attributes(void *context, snode_id inode)
{
    (void)daemon_drop_attributes(context, inode);
}

static int drop_pages(void *daemon, snode_id inode, uint64_t offset, uint64_t length)
{
    return daemon_drop_pages(daemon, inode, offset, length);
}

static void announce_size(struct daemon *daemon, snode_id inode)
{
    struct fs_attr attr;
    if (fs_getattr(daemon->fs, inode, &attr) < 0 || !S_ISREG(attr.mode) || attr.size == 0)
        return;
    writes_await(daemon, inode);
    daemon_touch_byte(daemon, inode, attr.size - 1);
}

static void run_announcement(struct daemon *daemon, const struct errand *errand)
{
    announce_size(daemon, errand->inode);
}

/* If this fails, the next request for the attributes makes up for it. */
void daemon_announce_size_later(void *daemon, snode_id inode)
{
    (void)notifier_send(daemon, &(struct errand){.run = run_announcement, .inode = inode});
}

static struct request *current_request(const struct direct_service *service)
{
    return pthread_getspecific(service->daemon->request_key);
}

void daemon_note_visitor(fuse_req_t req, snode_id inode)
{
    struct direct_service *service = daemon_service(daemon_of(req), CONTROL_DIRECT);
    visitors_note(&service->visitors, inode, fuse_req_ctx(req)->pid);
}

/*
 * Under a write lease every open asks for the attributes, to check the mode. The file stops growing
 * before they are read, so the size that the opener's kernel is left with stays true.
 */
static int receive_visitor(struct direct_service *service, snode_id inode, pid_t thread)
{
    visitors_note(&service->visitors, inode, thread);
    if (!direct_is_leased(service->direct, inode))
        return 0;
    TRY(direct_end_growth(service->direct, inode));
    /* An open with O_NONBLOCK would fail if it met a probe. No later one finds the right intact. */
    pthread_rwlock_rdlock(&service->probing);
    pthread_rwlock_unlock(&service->probing);
    return 0;
}

/*
 * The kernel holds the inode's lock, and has no valid copy of the page that this part went to. So
 * failing the part leaves its cache right, once it knows where the next append belongs.
 */
static int store_whole(struct daemon *daemon, struct request *request, const struct intent *intent)
{
    const struct fuse_in_header *header = request->bytes;
    struct fs_caller caller = {.uid = header->uid, .gid = header->gid};
    struct fs_attr attr;
    TRY(fs_getattr(daemon->fs, intent->inode, &attr));
    if (attr.size > FS_FILE_SIZE_MAX - intent->length || !worker_will_block(request->worker))
        return -EAGAIN;
    ssize_t count = fs_write(daemon->fs, &caller, intent->inode, attr.size, intent->bytes,
                             intent->length, request->drops_setid ? FS_WRITE_DROP_SETID : 0);
    if (count < 0)
        return (int)count;
    announce_size(daemon, intent->inode);
    return DIRECT_STORED_WHOLE;
}

/* Gives 0 unless the write is the first part of an intended append. */
static int join_parts(struct direct_service *service, struct request *request, snode_id inode)
{
    const struct fuse_in_header *header = request->bytes;
    const struct fuse_write_in *write = (const void *)(header + 1);
    if (!(write->flags & O_APPEND))
        return 0;
    struct intent part = {.thread = (pid_t)header->pid, .inode = inode, .length = write->size};
    struct intent *intent = intents_take(&service->intents, &part, write + 1);
    int result =
        intent && intent->length > part.length ? store_whole(service->daemon, request, intent) : 0;
    free(intent);
    return result;
}

static enum direct_use use_of(enum inode_use use)
{
    if (use == USE_ATTRIBUTES)
        return DIRECT_USE_ATTRIBUTES;
    if (use == USE_MARK)
        return DIRECT_USE_MARK;
    return use == USE_READ ? DIRECT_USE_READ : DIRECT_USE_WRITE;
}

static int enter(void *context, snode_id inode, enum inode_use use)
{
    struct direct_service *service = context;
    struct request *request = current_request(service);
    const struct fuse_in_header *header = request->bytes;
    if (header->opcode == FUSE_GETATTR)
        TRY(receive_visitor(service, inode, (pid_t)header->pid));
    TRY(direct_enter(service->direct, inode, use_of(use)));
    int result = header->opcode == FUSE_WRITE ? join_parts(service, request, inode) : 0;
    if (result < 0)
        direct_leave(service->direct, inode, use_of(use));
    return result;
}

static void leave(void *context, snode_id inode, enum inode_use use)
{
    const struct direct_service *service = context;
    direct_leave(service->direct, inode, use_of(use));
}

/*
 * The kernel ignores the size in a reply that any other news of the file has overtaken, and then
 * ends a read at the size that it had. So a size that a client may have raised is announced first.
 */
static bool is_volatile(void *context, snode_id inode)
{
    const struct direct_service *service = context;
    struct request *request = current_request(service);
    const struct fuse_in_header *header = request ? request->bytes : NULL;
    bool leased = direct_is_leased(service->direct, inode);
    writes_await(service->daemon, inode);
    if (header && header->opcode == FUSE_GETATTR &&
        (leased || direct_grew_lately(service->direct, inode)) &&
        worker_will_block(request->worker))
        announce_size(service->daemon, inode);
    return leased;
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
    TRY(control_attach_fd(session, service->traffic_fd));
    if (store->pool->medium != POOL_FILE)
        TRY(control_attach_fd(session, journal_keys_fd(store->journal)));
    return control_write(session, &welcome, sizeof(welcome));
}

/*
 * The right to grow a file is granted first, and kept from the client until nobody else has proved
 * to have the file open. Whoever comes too late to be found here ends that right on the way in.
 */
static int confirm_growth(struct direct_service *service, struct control_session *session,
                          const struct direct_request *request, uint64_t place, int fd)
{
    snode_id inode = SNODE(request->inode);
    const uint64_t *word = &direct_board(service->direct)->words[place];
    pid_t asker = thread_of_process(control_peer(session)->pid, request->count);
    bool alone = !visitors_may_be_opening(&service->visitors, inode, asker);
    pthread_rwlock_wrlock(&service->probing);
    alone = alone && __atomic_load_n(word, __ATOMIC_SEQ_CST) == request->lease &&
            description_is_alone(fd, service->daemon->device, inode);
    pthread_rwlock_unlock(&service->probing);
    if (alone)
        return 0;
    TRY(direct_end_growth(service->direct, inode));
    return -EUSERS;
}

static int pass_on(struct direct_service *service, struct control_session *session,
                   const struct control_request *message)
{
    const struct direct_request *request = message->bytes;
    snode_id inode = SNODE(request->inode);
    struct direct_reply reply;
    int fd = message->fd_count ? message->fds[0] : -1;
    TRY(direct_call(*control_state(session), request, &reply));
    if (request->operation == DIRECT_GROW)
        TRY(confirm_growth(service, session, request, reply.place, fd));
    /* The client may go on to use a duplicate of its descriptor, or hand one to a child. */
    if (request->operation == DIRECT_RELEASE && direct_grew_lately(service->direct, inode))
        announce_size(service->daemon, inode);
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

static int intend(struct direct_service *service, struct control_session *session,
                  const struct control_request *message)
{
    const struct direct_request *request = message->bytes;
    struct intent intent = {.owner = session,
                            .thread = thread_of_process(control_peer(session)->pid, request->count),
                            .inode = SNODE(request->inode),
                            .length = message->length - sizeof(*request)};
    if (intent.thread < 0)
        return -ESRCH;
    if (intent.length > DIRECT_INTENT_MAX)
        return -EMSGSIZE;
    return intents_set(&service->intents, &intent, request + 1);
}

static int call(void *context, struct control_session *session, struct control_request *request,
                struct error *error)
{
    bool admitted = *control_state(session);
    if (request->operation == DIRECT_SERVICE_HELLO && !admitted)
        return greet(context, session, request, error);
    if (!admitted)
        return error_set(error, -EACCES, "direct access begins with showing the open pool");
    if (request->operation == DIRECT_SERVICE_INTEND &&
        request->length >= sizeof(struct direct_request))
        return intend(context, session, request);
    if (request->length == sizeof(struct direct_request)) {
        if (request->operation == DIRECT_SERVICE_CALL)
            return pass_on(context, session, request);
        if (request->operation == DIRECT_SERVICE_READ)
            return read_for(session, request->bytes);
    }
    return error_set(error, -EINVAL, "the request for direct access is malformed");
}

static void hang_up(void *context, struct control_session *session)
{
    struct direct_service *service = context;
    intents_drop(&service->intents, session);
    direct_session_end(*control_state(session));
}

/* ---- The service ---- */

static void service_free(struct direct_service *service)
{
    direct_traffic_unmap(service->traffic);
    if (service->traffic_fd >= 0)
        close(service->traffic_fd);
    intents_destroy(&service->intents);
    pthread_rwlock_destroy(&service->probing);
    free(service);
}

static int start(struct daemon *daemon, void **context, struct error *error)
{
    struct direct_service *service = calloc(1, sizeof(*service));
    if (!service)
        return error_set(error, -ENOMEM, "not enough memory to start the daemon");
    intents_init(&service->intents);
    pthread_rwlock_init(&service->probing, NULL);
    /* An open that meets a probe raises it. */
    (void)signal(SIGIO, SIG_IGN);
    struct direct_host host = {.context = daemon,
                               .drop_pages = drop_pages,
                               .drop_attributes = drop_attributes,
                               .announce_size = daemon_announce_size_later};
    int result = service->traffic_fd = direct_traffic_create(&service->traffic);
    if (result < 0)
        result = error_set(error, result, "cannot make memory to share with clients: %s",
                           strerror(-result));
    else
        result = direct_open(daemon->fs, &host, &service->direct, error);
    if (result < 0) {
        service_free(service);
        return result;
    }
    service->daemon = daemon;
    daemon_set_guard(daemon, &(struct inode_guard){service, enter, leave, is_volatile});
    *context = service;
    return 0;
}

static void stop(void *context)
{
    struct direct_service *service = context;
    direct_tend(service->direct);
    direct_close(service->direct);
    service_free(service);
}

static void count(void *context, void (*emit)(void *sink, const char *name, uint64_t value),
                  void *sink)
{
    const struct direct_service *service = context;
    struct direct_counters counters;
    direct_counters(service->direct, &counters);
    emit(sink, "bytes_read", direct_traffic_sum(service->traffic, TRAFFIC_READ));
    emit(sink, "bytes_written", direct_traffic_sum(service->traffic, TRAFFIC_WRITTEN));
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
