/* adapt-ctl rebalance */
#include <inttypes.h>
#include <stdio.h>

#include "commands.h"
#include "control_admin.h"

static int run(int argc, char **argv, struct error *error)
{
    struct rebalance_reply moves = {0};
    struct control_request request = {.service = CONTROL_REBALANCE};
    struct control_reply reply = {.buffer = &moves, .capacity = sizeof(moves)};

    if (argc != 2)
        return COMMAND_MISUSED;
    TRY(control_call_once(argv[1], &request, &reply, error));
    printf("positive splits %" PRIu64 ", negative splits %" PRIu64 ", merges %" PRIu64
           ", inherits %" PRIu64 "; areas now %" PRIu64 "\n",
           moves.positive_splits, moves.negative_splits, moves.merges, moves.inherits, moves.areas);
    return 0;
}

const struct command command_rebalance = {
    .name = "rebalance",
    .usage = "MOUNTPOINT",
    .help = "  Moves the borders of the directory areas to suit their use (one SANS pass), and\n"
            "  returns when that is done.\n",
    .run = run,
};
