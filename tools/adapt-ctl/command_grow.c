/* adapt-ctl grow */
#include <stdio.h>

#include "commands.h"
#include "control_admin.h"

static int run(int argc, char **argv, struct error *error)
{
    uint64_t size, sizes[2] = {0};
    struct control_request request = {
        .service = CONTROL_GROW, .bytes = &size, .length = sizeof(size)};
    struct control_reply reply = {.buffer = sizes, .capacity = sizeof(sizes)};

    if (argc != 3)
        return COMMAND_MISUSED;
    TRY(size_parse(argv[2], &size, error));
    TRY(control_call_once(argv[1], &request, &reply, error));
    if (sizes[0] == sizes[1])
        printf("%s has %s already\n", ESCAPED(argv[1]), SIZE_TEXT(sizes[0]));
    else
        printf("%s grew from %s to %s\n", ESCAPED(argv[1]), SIZE_TEXT(sizes[0]),
               SIZE_TEXT(sizes[1]));
    return 0;
}

const struct command command_grow = {
    .name = "grow",
    .usage = "MOUNTPOINT SIZE",
    .help = "  Grows the pool to SIZE in all, while it is in use. SIZE is a number of bytes, or\n"
            "  has a unit: 4G, 4g, 4GiB, 4GB, 1.5G, 4096M. All units are powers of 1024.\n",
    .run = run,
};
