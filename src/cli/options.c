/* Parsing options, with messages that name the offending word and keep it text. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cli.h"

static bool is_long_option(const char *word, const struct option *options)
{
    if (strncmp(word, "--", 2) != 0)
        return false;
    if (optopt == 0)
        return true;
    /* Inside a cluster of letters, getopt has not yet passed the word that is at fault. */
    size_t length = strcspn(word + 2, "=");
    for (; options->name; options++)
        if (options->val == optopt && strncmp(options->name, word + 2, length) == 0)
            return true;
    return false;
}

static _Noreturn void refuse_option(const struct cli_program *program, const char *word,
                                    const struct option *options, bool lacks_value)
{
    char letter[] = {'-', (char)optopt, '\0'};
    bool is_long = is_long_option(word, options);
    const char *name = is_long ? word : letter;

    if (lacks_value)
        cli_usage_error(program, "option '%s' needs a value", ESCAPED(name));
    if (is_long && optopt != 0)
        cli_usage_error(program, "option '%s' takes no value", ESCAPED(name));
    cli_usage_error(program, "unknown option '%s'", ESCAPED(name));
}

int cli_next_option(const struct cli_program *program, int argc, char *const argv[],
                    const char *letters, const struct option *options)
{
    char all[128];
    bool in_order = letters[0] == '+';
    (void)snprintf(all, sizeof(all), "%s:%shV", in_order ? "+" : "", letters + in_order);

    int option = getopt_long(argc, argv, all, options, NULL);
    switch (option) {
    case 'h':
        (void)fputs(program->help, stdout);
        exit(cli_finish(program, EXIT_SUCCESS));
    case 'V':
        printf("%s (adaptfs) %s\n", program->name, ADAPT_VERSION);
        exit(cli_finish(program, EXIT_SUCCESS));
    case '?':
    case ':':
        refuse_option(program, argv[optind - 1], options, option == ':');
    default:
        return option;
    }
}

void cli_need_operands(const struct cli_program *program, int argc, char *const argv[], int min,
                       int max, const char *wanted)
{
    int count = argc - optind;
    if (count < min)
        cli_usage_error(program, "missing argument: expected %s", wanted);
    if (count > max)
        cli_usage_error(program, "unexpected argument '%s': expected %s",
                        ESCAPED(argv[optind + max]), wanted);
}
