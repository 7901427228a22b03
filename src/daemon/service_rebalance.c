/* `adapt-ctl rebalance`: one SANS pass. */
#include <string.h>

#include "control_admin.h"
#include "service.h"

static int rebalance_call(void *context, struct control_session *session,
                          struct control_request *request, struct error *error)
{
    struct names *names = daemon_fs(context)->names;
    struct names_counters before, after;

    (void)request;
    TRY(service_check_may_change(context, session, "rebalance", error));
    names_counters(names, &before);
    int result = names_rebalance(names);
    if (result < 0)
        return error_set(error, result, "the pass stopped early: %s; %s", strerror(-result),
                         result == -ENOSPC ? "free some space" : "see the daemon's log");
    names_counters(names, &after);

    struct rebalance_reply reply = {
        .positive_splits = after.positive_splits - before.positive_splits,
        .negative_splits = after.negative_splits - before.negative_splits,
        .merges = after.merges - before.merges,
        .inherits = after.inherits - before.inherits,
        .areas = after.areas,
    };
    return control_write(session, &reply, sizeof(reply));
}

const struct service service_rebalance = {.call = rebalance_call};
