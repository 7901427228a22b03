/* One client's session, on its own thread. */
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "control_server.h"

#define REPLY_PIECE (128 * KIB)
#define HELLO_PATIENCE_NS 5000000000

const struct control_peer *control_peer(const struct control_session *session)
{
    return &session->peer;
}

void **control_state(struct control_session *session)
{
    return &session->states[session->current];
}

void control_set_patience(struct control_session *session, unsigned milliseconds)
{
    wire_set_timeout(session->wire.fd, SO_SNDTIMEO, milliseconds);
}

void control_set_deadline(struct control_session *session, uint64_t deadline_ns)
{
    session->wire.deadline_ns = deadline_ns;
}

static int send_frame(struct control_session *session, enum frame_kind kind, int status,
                      const void *bytes, size_t length)
{
    struct frame frame = {.kind = (uint16_t)kind, .status = status, .length = (uint32_t)length};
    unsigned fd_count = kind == FRAME_LAST ? session->reply_fd_count : 0;

    if (!session->broken)
        session->broken = wire_send(session->wire, &frame, bytes, session->reply_fds, fd_count) < 0;
    return session->broken ? -EPIPE : 0;
}

static int send_pending(struct control_session *session, enum frame_kind kind, int status)
{
    size_t length = session->reply.count;

    session->reply.count = 0;
    return send_frame(session, kind, status, session->reply.items, length);
}

int control_write(struct control_session *session, const void *bytes, size_t length)
{
    for (size_t done = 0; done < length;) {
        if (session->reply.count == REPLY_PIECE)
            TRY(send_pending(session, FRAME_PART, 0));
        size_t step = MIN(length - done, REPLY_PIECE - session->reply.count);
        TRY(control_sink_vec(&session->reply, (const char *)bytes + done, step));
        done += step;
    }
    return session->broken ? -EPIPE : 0;
}

int control_attach_fd(struct control_session *session, int fd)
{
    assert(session->reply_fd_count < CONTROL_FDS_MAX);
    int copy = fcntl(fd, F_DUPFD_CLOEXEC, 0);
    if (copy < 0)
        return -errno;
    session->reply_fds[session->reply_fd_count++] = copy;
    return 0;
}

static int finish_reply(struct control_session *session, int status, const struct error *error)
{
    int result;

    if (status >= 0) {
        result = send_pending(session, FRAME_LAST, status);
    } else {
        const char *text = error->text[0] ? error->text : strerror(-status);
        if (session->reply.count > 0)
            send_pending(session, FRAME_PART, 0);
        result = send_frame(session, FRAME_FAILED, status, text, strlen(text));
    }
    wire_close_fds(session->reply_fds, &session->reply_fd_count);
    return result;
}

/* Takes the same time wherever the tickets differ. */
static bool ticket_matches(const struct control_address *address,
                           const struct control_request *hello)
{
    const uint8_t *shown = hello->bytes;
    unsigned difference = 0;

    if (hello->length != sizeof(address->ticket))
        return false;
    for (size_t i = 0; i < sizeof(address->ticket); i++)
        difference |= shown[i] ^ address->ticket[i];
    return difference == 0;
}

/* Upholds C2. */
static int answer_hello(struct control_session *session, const struct control_request *hello,
                        struct error *error)
{
    uint64_t device = session->server->device;

    if (hello->operation != WIRE_VERSION)
        return error_set(error, -EPROTONOSUPPORT,
                         "the mount's daemon is of another version (%s); mount the pool again",
                         ADAPT_VERSION);
    if (!ticket_matches(&session->server->address, hello))
        return error_set(error, -EACCES, "the ticket is not this mount's; connect again");
    return control_write(session, &device, sizeof(device));
}

static int call_service(struct control_session *session, struct control_request *request,
                        struct error *error)
{
    const struct control_service *services = session->server->services;

    if (request->service >= CONTROL_SERVICES || !services[request->service].call)
        return error_set(error, -ENOSYS,
                         "the mount's daemon (version %s) has no service %u; mount the pool again "
                         "with a newer one",
                         ADAPT_VERSION, request->service);
    session->current = request->service;
    const struct control_service *service = &services[request->service];
    return service->call(service->context, session, request, error);
}

static int receive_request(struct control_session *session, enum frame_kind kind,
                           struct control_request *request)
{
    struct frame frame;
    size_t limit = kind == FRAME_HELLO ? KIB : CONTROL_REQUEST_MAX;

    TRY(wire_receive_frame(session->wire, &frame, request->fds, &request->fd_count));
    if (frame.kind != kind || frame.length > limit)
        return -EPROTO;
    TRY(vec_reserve(&session->request, 1, MAX(frame.length, 1)));
    request->service = frame.service;
    request->operation = frame.operation;
    request->bytes = session->request.items;
    request->length = frame.length;
    return wire_receive_bytes(session->wire, session->request.items, frame.length);
}

/* Negative if the session is over. */
static int serve_one(struct control_session *session, enum frame_kind kind)
{
    struct control_request request = {0};
    struct error error;

    error.text[0] = '\0';
    int result = receive_request(session, kind, &request);
    int status = result;
    if (result == 0)
        status = kind == FRAME_HELLO ? answer_hello(session, &request, &error)
                                     : call_service(session, &request, &error);
    /* Before the reply, or they would keep a file open, or the mount busy, behind the client. */
    wire_close_fds(request.fds, &request.fd_count);
    TRY(result);
    result = finish_reply(session, status, &error);
    return kind == FRAME_HELLO && status < 0 ? status : result;
}

void session_serve(struct control_session *session)
{
    control_set_deadline(session, monotonic_ns() + HELLO_PATIENCE_NS);
    int result = serve_one(session, FRAME_HELLO);
    control_set_deadline(session, 0);
    while (result >= 0)
        result = serve_one(session, FRAME_REQUEST);
    shutdown(session->wire.fd, SHUT_RDWR);

    for (unsigned id = 0; id < CONTROL_SERVICES; id++) {
        const struct control_service *service = &session->server->services[id];
        session->current = id;
        if (session->states[id] && service->hang_up)
            service->hang_up(service->context, session);
    }
    vec_free(&session->request);
    vec_free(&session->reply);
}
