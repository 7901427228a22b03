/* `adapt-ctl finish-wipes`, and the counters of secure deletion. */
#include <string.h>

#include "control_admin.h"
#include "service.h"

static int wipes_call(void *context, struct control_session *session,
                      struct control_request *request, struct error *error)
{
    struct fs *fs = daemon_fs(context);
    struct wipes_reply reply = {0};

    (void)request;
    TRY(service_check_may_change(context, session, "finish the wipes of", error));
    int result = fs_finish_wipes(fs, &reply.held);
    if (result < 0)
        return error_set(error, result, "the wipes are not complete: %s; see the daemon's log",
                         strerror(-result));
    return control_write(session, &reply, sizeof(reply));
}

static void wipes_count(void *context, void (*emit)(void *sink, const char *name, uint64_t value),
                        void *sink)
{
    struct store_wipes wipes;

    store_wipes(&daemon_fs(context)->store, &wipes);
    emit(sink, "pending_bytes", wipes.pending_bytes);
    emit(sink, "pending_records", wipes.pending_records);
    emit(sink, "wiped_bytes", wipes.wiped_bytes);
    emit(sink, "wiped_journal_bytes", wipes.wiped_journal_bytes);
}

const struct service service_wipes = {.call = wipes_call, .count = wipes_count};
