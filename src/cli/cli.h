/*
 * What the command lines of all programs share: options, messages, exit and progress.
 *
 * Every message goes to standard error and starts with the program's name. Callers pass users' text
 * through ESCAPED.
 *
 * Locking: none. Option parsing uses getopt's state, so it belongs to the main thread.
 */
#ifndef ADAPT_CLI_H
#define ADAPT_CLI_H

#include <getopt.h>

#include "base.h"

struct cli_program {
    const char *name;
    const char *help; /* what --help prints */
    int usage_status; /* the exit status for a bad command line; 0 stands for 2 */
};

/* A paragraph for the help of a program that takes a size. */
#define CLI_SIZE_HELP                                                                              \
    "SIZE is a number of bytes, or has a unit: 4G, 4g, 4GiB, 4GB, 1.5G, 4096M.\n"                  \
    "All units (K, M, G, T) are powers of 1024.\n"

/* Ends every table of long options. It adds --help and --version. */
/* clang-format off */
#define CLI_OPTIONS_END \
    {"help", no_argument, NULL, 'h'}, {"version", no_argument, NULL, 'V'}, {NULL, 0, NULL, 0}
/* clang-format on */

/*
 * getopt_long: gives the next option, or -1 with `optind` at the first operand. It answers -h,
 * --help, -V and --version and exits, and exits with a usage error that names an unknown option or
 * one that lacks its value. `letters` may start with '+' to stop at the first operand.
 */
int cli_next_option(const struct cli_program *program, int argc, char *const argv[],
                    const char *letters, const struct option *options);

/* Says what is wrong with the command line, points to --help, and exits. */
_Noreturn void cli_usage_error(const struct cli_program *program, const char *format, ...)
    PRINTF_LIKE(2, 3);

/* Exits with a usage error unless there are `min` to `max` operands. `wanted` spells them. */
void cli_need_operands(const struct cli_program *program, int argc, char *const argv[], int min,
                       int max, const char *wanted);

/* Prints one line and returns EXIT_FAILURE. */
int cli_error(const struct cli_program *program, const char *format, ...) PRINTF_LIKE(2, 3);

/* For pool_options.log, with the program as its context: prints warnings and errors. */
void cli_log(void *program, int priority, const char *line);

/* Flushes standard output. Gives `status`, or EXIT_FAILURE and a message if output was lost. */
int cli_finish(const struct cli_program *program, int status) MUST_CHECK;

/* ---- Progress: one line, drawn only on a terminal and only once the work has proved long ---- */

struct cli_progress {
    const char *what;
    bool on_terminal;
    bool drawn;
    uint64_t next_draw_ns;
};

void cli_progress_begin(struct cli_progress *progress, const char *what);
/* Fits pool_recipe.progress. With a `total` of 0 it shows the count in place of a bar. */
void cli_progress_update(void *progress, uint64_t done, uint64_t total);
/* Erases the line. Call it before printing anything else; updates may go on afterwards. */
void cli_progress_end(struct cli_progress *progress);

#endif
