/* adapt-ctl finish-wipes */
#include <inttypes.h>
#include <unistd.h>

#include "commands.h"
#include "control_admin.h"

/* The kernel tells the daemon of a file's last use only after unlink or close has returned. */
#define ATTEMPTS 20
#define PAUSE_US 25000

static int run(int argc, char **argv, struct error *error)
{
    struct wipes_reply wipes = {0};

    if (argc != 2)
        return COMMAND_MISUSED;
    for (unsigned attempt = 0; attempt < ATTEMPTS; attempt++) {
        struct control_request request = {.service = CONTROL_WIPES};
        struct control_reply reply = {.buffer = &wipes, .capacity = sizeof(wipes)};
        TRY(control_call_once(argv[1], &request, &reply, error));
        if (wipes.held == 0)
            return 0;
        usleep(PAUSE_US);
    }
    return error_set(error, -EBUSY,
                     "all else is wiped, but programs still hold %" PRIu64
                     " deleted file(s) or direct-access log(s) on %s; close or end them, and try "
                     "again",
                     wipes.held, ESCAPED(argv[1]));
}

const struct command command_finish_wipes = {
    .name = "finish-wipes",
    .usage = "MOUNTPOINT",
    .help = "  Returns when all that files marked with chattr +s have given up is overwritten.\n",
    .run = run,
};
