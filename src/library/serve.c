/* The daemon's side: a control session's requests become calls of an engine session. */
#include <stdlib.h>

#include "engine.h"

/* A transaction holds keys that others wait for, so a client may not keep one open at will. */
#define IDLE_NS_MAX 1000000000U
#define OPEN_NS_MAX (30 * (uint64_t)IDLE_NS_MAX)

/* What a session keeps between calls. */
#define BUFFER_KEPT_MAX MIB

struct served {
    struct identity identity;
    struct vec staged; /* bytes: the start of a long input */
    struct vec output;
    uint64_t began;
    struct engine_session session;
};

static bool peer_in_group(void *context, uint32_t gid)
{
    const struct control_peer *peer = context;
    for (size_t i = 0; i < peer->group_count; i++)
        if (peer->groups[i] == gid)
            return true;
    return false;
}

static struct served *served_for(struct engine *engine, struct control_session *channel)
{
    void **state = control_state(channel);
    if (*state)
        return *state;
    struct served *served = calloc(1, sizeof(*served));
    if (!served)
        return NULL;
    const struct control_peer *peer = control_peer(channel);
    served->identity = (struct identity){
        .caller = {.uid = peer->uid,
                   .gid = peer->gid,
                   .in_group = peer_in_group,
                   .context = (void *)peer},
        .is_remote = true,
    };
    engine_session_init(&served->session, engine, &served->identity);
    *state = served;
    return served;
}

static int stage(struct served *served, const void *bytes, size_t size)
{
    uint64_t limit = MIN(ADAPT_NODE_SIZE_MAX, pool_size(served->session.engine->fs->store.pool));
    if (served->staged.count + size > limit)
        return limit < ADAPT_NODE_SIZE_MAX ? ADAPT_FULL : ADAPT_TOO_BIG;
    return control_sink_vec(&served->staged, bytes, size);
}

static int run_request(struct served *served, const struct control_request *request,
                       struct call *call)
{
    if (request->length < sizeof(call->request))
        return -EPROTO;
    memcpy(&call->request, request->bytes, sizeof(call->request));
    call->input = adapt_bytes_of((const uint8_t *)request->bytes + sizeof(call->request),
                                 request->length - sizeof(call->request));
    if (request->operation == OP_STAGE || served->staged.count > 0) {
        int result = stage(served, call->input.data, call->input.size);
        if (result < 0)
            return served->session.active ? engine_settle(&served->session, result) : result;
        call->input = adapt_bytes_of(served->staged.items, served->staged.count);
    }
    if (request->operation == OP_STAGE)
        return 0;
    return engine_call(&served->session, request->operation, call);
}

static uint64_t deadline(struct served *served, enum operation operation)
{
    if (!served->session.active && served->staged.count == 0)
        return 0;
    uint64_t now = monotonic_ns();
    if (operation == OP_BEGIN || served->began == 0)
        served->began = now;
    /* A long reply takes time to read. This allows for 64 MiB a second. */
    uint64_t grace = served->output.capacity > BUFFER_KEPT_MAX ? served->output.capacity * 16 : 0;
    return MIN(now + IDLE_NS_MAX + grace, served->began + OPEN_NS_MAX);
}

int library_serve(void *engine, struct control_session *session, struct control_request *request,
                  struct error *error)
{
    struct served *served = served_for(engine, session);
    if (!served)
        return error_set(error, -ENOMEM, "the mount's daemon is out of memory");

    struct reply_tail tail;
    memset(&tail, 0, sizeof(tail));
    struct call call = {.heap = &served->output, .answer = &tail.answer};
    int result = run_request(served, request, &call);
    if (request->operation != OP_STAGE || result < 0)
        vec_free(&served->staged);
    /* What a failed call has read may be inconsistent, and so anybody's. */
    if (result < 0) {
        memset(&tail, 0, sizeof(tail));
        call.output.size = 0;
    }
    tail.result = result;

    uint64_t until = deadline(served, request->operation);
    served->began = until ? served->began : 0;
    control_set_deadline(session, until);
    result = control_write(session, call.output.data, call.output.size);
    if (served->output.capacity > BUFFER_KEPT_MAX)
        vec_free(&served->output);
    return result < 0 ? result : control_write(session, &tail, sizeof(tail));
}

void library_hang_up(void *engine, struct control_session *session)
{
    (void)engine;
    struct served *served = *control_state(session);
    engine_session_end(&served->session);
    vec_free(&served->staged);
    vec_free(&served->output);
    free(served);
}
