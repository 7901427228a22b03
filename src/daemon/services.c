/* The table of control services, and their lives. */
#include <string.h>

#include "daemon_state.h"

static const struct {
    const char *name; /* of its group of counters in `adapt-ctl stats` */
    const struct service *service;
} table[CONTROL_SERVICES] = {
    [CONTROL_STATS] = {"stats", &service_stats},
    [CONTROL_GROW] = {"grow", &service_grow},
    [CONTROL_REBALANCE] = {"rebalance", &service_rebalance},
    [CONTROL_WIPES] = {"wipes", &service_wipes},
    [CONTROL_DUMP] = {"dump", &service_dump},
    [CONTROL_DIRECT] = {"direct", &service_direct},
    [CONTROL_LIBRARY] = {"library", &service_library},
};

const struct service *services_find(enum control_service_id id, const char **name)
{
    *name = table[id].name;
    return table[id].service;
}

void *daemon_service(struct daemon *daemon, enum control_service_id id)
{
    return daemon->services[id];
}

void daemon_set_guard(struct daemon *daemon, const struct inode_guard *guard)
{
    daemon->guard = *guard;
}

int service_check_may_change(struct daemon *daemon, const struct control_session *session,
                             const char *verb, struct error *error)
{
    if (!control_peer(session)->is_admin)
        return error_set(error, -EPERM, "cannot %s %s: only root and the user who mounted it may",
                         verb, ESCAPED(daemon->point));
    if (daemon_read_only(daemon) || pool_failure(daemon->fs->store.pool))
        return error_set(error, -EROFS, "cannot %s %s: it is read-only; mount it for writing", verb,
                         ESCAPED(daemon->point));
    return 0;
}

int services_start(struct daemon *daemon, struct error *error)
{
    for (unsigned id = 0; id < CONTROL_SERVICES; id++) {
        const struct service *service = table[id].service;
        void *context = daemon;

        if (service && service->start)
            TRY(service->start(daemon, &context, error));
        if (service)
            daemon->services[id] = context;
    }
    return 0;
}

int services_listen(struct daemon *daemon, struct error *error)
{
    struct control_service calls[CONTROL_SERVICES] = {0};

    for (unsigned id = 0; id < CONTROL_SERVICES; id++)
        if (daemon->services[id])
            calls[id] = (struct control_service){.context = daemon->services[id],
                                                 .call = table[id].service->call,
                                                 .hang_up = table[id].service->hang_up};
    int result = control_server_start(calls, daemon->device, &daemon->control);
    if (result < 0)
        return error_set(error, result,
                         "cannot open the control socket: %s; allow the daemon Unix sockets",
                         strerror(-result));
    daemon->address = *control_server_address(daemon->control);
    return 0;
}

void services_hang_up(struct daemon *daemon)
{
    if (daemon->control)
        control_server_stop(daemon->control);
    daemon->control = NULL;
}

void services_stop(struct daemon *daemon)
{
    for (unsigned id = CONTROL_SERVICES; id-- > 0;) {
        if (daemon->services[id] && table[id].service->stop)
            table[id].service->stop(daemon->services[id]);
        daemon->services[id] = NULL;
    }
}
