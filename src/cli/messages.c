/* Messages on standard error, and the end of standard output. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <syslog.h>

#include "cli.h"

#define DEFAULT_USAGE_STATUS 2

PRINTF_LIKE(2, 0)
static void say(const struct cli_program *program, const char *format, va_list arguments)
{
    /* What was printed before the fault comes before the message, where both share a file. */
    (void)fflush(stdout);
    flockfile(stderr);
    (void)fprintf(stderr, "%s: ", program->name);
    (void)vfprintf(stderr, format, arguments);
    (void)fputc('\n', stderr);
    funlockfile(stderr);
}

void cli_usage_error(const struct cli_program *program, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    say(program, format, arguments);
    va_end(arguments);
    (void)fprintf(stderr, "Try '%s --help'.\n", program->name);
    exit(program->usage_status ? program->usage_status : DEFAULT_USAGE_STATUS);
}

int cli_error(const struct cli_program *program, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    say(program, format, arguments);
    va_end(arguments);
    return EXIT_FAILURE;
}

void cli_log(void *program, int priority, const char *line)
{
    if (priority <= LOG_WARNING)
        cli_error(program, "%s", line);
}

int cli_finish(const struct cli_program *program, int status)
{
    int cause = fflush(stdout) == 0 ? 0 : errno;
    if (cause == 0 && !ferror(stdout))
        return status;
    cli_error(program, "cannot write to standard output: %s; the output is incomplete",
              cause ? strerror(cause) : "a write failed");
    return status ? status : EXIT_FAILURE;
}
