/* adapt-ctl: looks into and looks after a mounted pool. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cli.h"
#include "commands.h"

#define EXIT_MISUSED 2

static const struct command *const commands[] = {
    &command_stats,        &command_rebalance, &command_grow,
    &command_finish_wipes, &command_kv,        &command_edge,
};

static const struct cli_program program = {.name = "adapt-ctl"};

static void print_command(const struct command *command)
{
    printf("adapt-ctl %s %s\n%s", command->name, command->usage, command->help);
}

static int print_help(void)
{
    printf("Usage: adapt-ctl COMMAND [ARGUMENT...]\n"
           "Looks into and looks after an adaptfs pool. Also: --help, --version.\n");
    for (size_t i = 0; i < COUNT_OF(commands); i++) {
        putchar('\n');
        print_command(commands[i]);
    }
    return EXIT_SUCCESS;
}

static bool asks_for_help(const char *word)
{
    return strcmp(word, "--help") == 0 || strcmp(word, "-h") == 0;
}

static int run(const struct command *command, int argc, char **argv)
{
    struct error error = {""};

    if (argc > 1 && asks_for_help(argv[1])) {
        printf("Usage: ");
        print_command(command);
        return EXIT_SUCCESS;
    }
    optind = 0; /* has getopt start afresh */
    int result = command->run(argc, argv, &error);
    if (result == COMMAND_MISUSED) {
        cli_error(&program, "%s%susage: adapt-ctl %s %s", error.text, error.text[0] ? "; " : "",
                  command->name, command->usage);
        return EXIT_MISUSED;
    }
    if (result < 0)
        return cli_error(&program, "%s", error.text[0] ? error.text : strerror(-result));
    return result;
}

int main(int argc, char **argv)
{
    static const struct option options[] = {CLI_OPTIONS_END};

    if (argc > 1 && (asks_for_help(argv[1]) || strcmp(argv[1], "help") == 0))
        return cli_finish(&program, print_help());
    while (cli_next_option(&program, argc, argv, "+", options) != -1)
        ;
    if (optind == argc)
        cli_usage_error(&program, "no command was given");
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        if (strcmp(argv[optind], commands[i]->name) == 0)
            return cli_finish(&program, run(commands[i], argc - optind, argv + optind));
    cli_usage_error(&program, "unknown command '%s'", ESCAPED(argv[optind]));
}
