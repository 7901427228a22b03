/* The control server, spoken to over its socket: tickets, streams, descriptors and hang-ups. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <fcntl.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "control_wire.h"

#define DEVICE 4242

enum operation {
    ECHO,
    COUNT_UP,
    REFUSE,
    PASS_BACK,
    WHO,
    KEEP_STATE,
    HURRY
};

struct fixture {
    struct control_server *server;
    sem_t hung_up;
};

static int count_up(struct control_session *session, uint32_t count)
{
    for (uint32_t i = 0; i < count; i++)
        TRY(control_write(session, &i, sizeof(i)));
    return 0;
}

static int serve(void *context, struct control_session *session, struct control_request *request,
                 struct error *error)
{
    switch (request->operation) {
    case ECHO:
        TRY(control_write(session, request->bytes, request->length));
        return 7;
    case COUNT_UP:
        return count_up(session, *(const uint32_t *)request->bytes);
    case PASS_BACK:
        return control_attach_fd(session, request->fds[0]);
    case WHO:
        return control_write(session, control_peer(session), sizeof(struct control_peer));
    case HURRY:
        control_set_deadline(session, monotonic_ns() + 50000000);
        /* fall through */
    case KEEP_STATE:
        *control_state(session) = context;
        return 0;
    default:
        return error_set(error, -EDOM, "no\033[2J way");
    }
}

static void hang_up(void *context, struct control_session *session)
{
    if (*control_state(session) == context)
        sem_post(&((struct fixture *)context)->hung_up);
}

static int start(void **state)
{
    struct fixture *fixture = calloc(1, sizeof(*fixture));
    struct control_service services[CONTROL_SERVICES] = {
        [CONTROL_STATS] = {fixture, serve, hang_up}};

    sem_init(&fixture->hung_up, 0, 0);
    *state = fixture;
    return control_server_start(services, DEVICE, &fixture->server);
}

static int stop(void **state)
{
    struct fixture *fixture = *state;

    if (fixture->server)
        control_server_stop(fixture->server);
    free(fixture);
    return 0;
}

static struct control_client dial(struct fixture *fixture)
{
    struct sockaddr_un name;
    socklen_t length = wire_socket_address(control_server_address(fixture->server), &name);
    int fd = socket(AF_UNIX, SOCK_STREAM, 0);

    assert_int_equal(connect(fd, (struct sockaddr *)&name, length), 0);
    return (struct control_client){.fd = fd};
}

/* Gives the status of the answer. */
static int say_hello(struct control_client client, uint32_t version, const uint8_t *ticket)
{
    struct wire wire = {.fd = client.fd};
    struct frame frame = {.kind = FRAME_HELLO, .operation = version, .length = 16};
    int fds[CONTROL_FDS_MAX];
    unsigned count;
    uint64_t answer[128];

    assert_int_equal(wire_send(wire, &frame, ticket, NULL, 0), 0);
    assert_int_equal(wire_receive_frame(wire, &frame, fds, &count), 0);
    assert_int_equal(wire_receive_bytes(wire, answer, frame.length), 0);
    if (frame.status == 0)
        assert_int_equal(answer[0], DEVICE);
    return frame.status;
}

static struct control_client join(struct fixture *fixture)
{
    struct control_client client = dial(fixture);
    const uint8_t *ticket = control_server_address(fixture->server)->ticket;

    assert_int_equal(say_hello(client, WIRE_VERSION, ticket), 0);
    return client;
}

static int call(struct control_client *client, enum operation operation, const void *bytes,
                size_t length, struct control_reply *reply)
{
    struct control_request request = {
        .service = CONTROL_STATS, .operation = operation, .bytes = bytes, .length = length};

    return control_call(client, &request, reply ? reply : &(struct control_reply){0}, NULL);
}

static void nothing_is_served_without_the_ticket(void **state)
{
    struct control_address address = *control_server_address(((struct fixture *)*state)->server);
    struct control_client silent = dial(*state), newer = dial(*state), wrong = dial(*state);

    assert_int_equal(call(&silent, ECHO, NULL, 0, NULL), -ECONNRESET);
    assert_int_equal(say_hello(newer, WIRE_VERSION + 1, address.ticket), -EPROTONOSUPPORT);
    address.ticket[15] ^= 1;
    assert_int_equal(say_hello(wrong, WIRE_VERSION, address.ticket), -EACCES);
    assert_int_equal(call(&wrong, ECHO, NULL, 0, NULL), -ECONNRESET);
    control_disconnect(&silent);
    control_disconnect(&newer);
    control_disconnect(&wrong);
}

static void requests_work_up_to_the_limit(void **state)
{
    struct control_client client = join(*state);
    char *sent = malloc(CONTROL_REQUEST_MAX + 1), *received = malloc(CONTROL_REQUEST_MAX);
    struct control_reply reply = {.buffer = received, .capacity = CONTROL_REQUEST_MAX};

    for (size_t i = 0; i <= CONTROL_REQUEST_MAX; i++)
        sent[i] = (char)hash_mix(i);
    assert_int_equal(call(&client, ECHO, sent, CONTROL_REQUEST_MAX + 1, &reply), -EMSGSIZE);
    assert_int_equal(call(&client, ECHO, sent, CONTROL_REQUEST_MAX, &reply), 7);
    assert_int_equal(reply.length, CONTROL_REQUEST_MAX);
    assert_memory_equal(sent, received, CONTROL_REQUEST_MAX);
    reply.capacity = 9;
    assert_int_equal(call(&client, ECHO, sent, 10, &reply), -EMSGSIZE);
    control_disconnect(&client);
    free(sent);
    free(received);
}

static void *stream_once(void *fixture)
{
    struct control_client client = join(fixture);
    struct vec bytes = {0};
    struct control_reply reply = {.sink = control_sink_vec, .context = &bytes};
    uint32_t count = 100001;
    bool right = call(&client, COUNT_UP, &count, sizeof(count), &reply) == 0 &&
                 bytes.count == count * sizeof(count);

    for (uint32_t i = 0; right && i < count; i++)
        right = ((uint32_t *)bytes.items)[i] == i;
    vec_free(&bytes);
    control_disconnect(&client);
    return right ? fixture : NULL;
}

static void sessions_stream_side_by_side(void **state)
{
    pthread_t threads[6];
    void *right;

    for (size_t i = 0; i < COUNT_OF(threads); i++)
        pthread_create(&threads[i], NULL, stream_once, *state);
    for (size_t i = 0; i < COUNT_OF(threads); i++) {
        pthread_join(threads[i], &right);
        assert_non_null(right);
    }
}

static void errors_arrive_as_harmless_text(void **state)
{
    struct control_client client = join(*state);
    struct control_request request = {.service = CONTROL_STATS, .operation = REFUSE};
    struct control_reply reply = {0};
    struct error error;

    assert_int_equal(control_call(&client, &request, &reply, &error), -EDOM);
    assert_string_equal(error.text, "no?[2J way");
    request.service = CONTROL_GROW;
    assert_int_equal(control_call(&client, &request, &reply, &error), -ENOSYS);
    request.service = 60000;
    assert_int_equal(control_call(&client, &request, &reply, &error), -ENOSYS);
    assert_int_equal(call(&client, ECHO, NULL, 0, NULL), 7);
    control_disconnect(&client);
}

static void descriptors_travel_both_ways_and_none_is_kept(void **state)
{
    struct control_client client = join(*state);
    struct control_request request = {
        .service = CONTROL_STATS, .operation = PASS_BACK, .fd_count = 1};
    struct control_reply reply = {0};
    int ends[2];
    char byte;

    assert_int_equal(pipe2(ends, O_NONBLOCK), 0);
    request.fds[0] = ends[1];
    assert_int_equal(control_call(&client, &request, &reply, NULL), 0);
    assert_int_equal(reply.fd_count, 1);
    assert_int_equal(write(reply.fds[0], "x", 1), 1);
    close(reply.fds[0]);
    close(ends[1]);
    assert_int_equal(call(&client, ECHO, NULL, 0, NULL), 7);
    assert_int_equal(read(ends[0], &byte, 1), 1);
    assert_int_equal(read(ends[0], &byte, 1), 0);
    close(ends[0]);
    control_disconnect(&client);
}

/* One that lingered would make an umount that follows adapt-dump fail with EBUSY. */
static void a_descriptor_is_closed_before_the_reply(void **state)
{
    struct control_client client = join(*state);
    struct control_request request = {.service = CONTROL_STATS, .operation = ECHO, .fd_count = 1};

    for (unsigned round = 0; round < 2000; round++) {
        struct control_reply reply = {0};
        int ends[2];
        char byte;

        assert_int_equal(pipe2(ends, O_NONBLOCK), 0);
        request.fds[0] = ends[1];
        assert_int_equal(control_call(&client, &request, &reply, NULL), 7);
        close(ends[1]);
        assert_int_equal(read(ends[0], &byte, 1), 0);
        close(ends[0]);
    }
    control_disconnect(&client);
}

static void the_service_knows_its_caller(void **state)
{
    struct control_client client = join(*state);
    struct control_peer peer;
    struct control_reply reply = {.buffer = &peer, .capacity = sizeof(peer)};

    assert_int_equal(call(&client, WHO, NULL, 0, &reply), 0);
    assert_int_equal(peer.pid, getpid());
    assert_int_equal(peer.uid, geteuid());
    assert_int_equal(peer.gid, getegid());
    assert_int_equal(peer.group_count, getgroups(0, NULL));
    assert_true(peer.is_admin);
    control_disconnect(&client);
}

static void every_ending_is_a_hang_up(void **state)
{
    struct fixture *fixture = *state;
    struct control_client leaver = join(fixture), slow = join(fixture), stayer = join(fixture);

    assert_int_equal(call(&leaver, KEEP_STATE, NULL, 0, NULL), 0);
    assert_int_equal(call(&stayer, KEEP_STATE, NULL, 0, NULL), 0);
    control_disconnect(&leaver);
    assert_int_equal(sem_wait(&fixture->hung_up), 0);

    assert_int_equal(call(&slow, HURRY, NULL, 0, NULL), 0);
    send(slow.fd, "", 1, MSG_NOSIGNAL); /* the start of a request that never ends */
    assert_int_equal(sem_wait(&fixture->hung_up), 0);
    assert_int_equal(sem_trywait(&fixture->hung_up), -1);

    control_server_stop(fixture->server);
    fixture->server = NULL;
    assert_int_equal(sem_trywait(&fixture->hung_up), 0);
    assert_int_equal(call(&stayer, ECHO, NULL, 0, NULL), -ECONNRESET);
    control_disconnect(&slow);
    control_disconnect(&stayer);
}

static void other_file_systems_are_told_apart(void **state)
{
    struct control_client client;
    struct error error;

    (void)state;
    assert_int_equal(control_connect(&client, "/proc", &error), -EMEDIUMTYPE);
    assert_non_null(strstr(error.text, "/proc is not on an adaptfs mount"));
    assert_int_equal(control_connect(&client, "/proc/absent", &error), -ENOENT);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, start, stop)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(nothing_is_served_without_the_ticket),
        TEST(requests_work_up_to_the_limit),
        TEST(sessions_stream_side_by_side),
        TEST(errors_arrive_as_harmless_text),
        TEST(descriptors_travel_both_ways_and_none_is_kept),
        TEST(a_descriptor_is_closed_before_the_reply),
        TEST(the_service_knows_its_caller),
        TEST(every_ending_is_a_hang_up),
        TEST(other_file_systems_are_told_apart),
    };

    alarm(60);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
