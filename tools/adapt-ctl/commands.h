/* The subcommands of adapt-ctl: one file each, and one row of the table in main.c. */
#ifndef ADAPT_COMMANDS_H
#define ADAPT_COMMANDS_H

#include "base.h"

/* What a command returns when its arguments are wrong. Its usage is printed after the error. */
#define COMMAND_MISUSED (-EBADRQC)

struct command {
    const char *name;
    const char *usage; /* the arguments, after the name */
    const char *help;  /* whole lines, each indented by two spaces */
    /* argv[0] is the command's name. Returns an exit status, or a negative errno with `error`. */
    int (*run)(int argc, char **argv, struct error *error);
};

extern const struct command command_stats, command_grow, command_rebalance, command_finish_wipes,
    command_kv, command_edge;

#endif
