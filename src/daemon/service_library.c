/* Serves libadapt's calls on the mounted pool. */
#include "library.h"
#include "service.h"

static int start(struct daemon *daemon, void **context, struct error *error)
{
    struct engine *engine;
    TRY(engine_start(daemon_fs(daemon), &engine, error));
    *context = engine;
    return 0;
}

static void stop(void *engine)
{
    engine_stop(engine);
}

const struct service service_library = {
    .start = start,
    .stop = stop,
    .call = library_serve,
    .hang_up = library_hang_up,
};
