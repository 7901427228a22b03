/* mkfs.adaptfs: makes a pool with an empty root directory. */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cli.h"
#include "fs.h"

static struct cli_program program = {
    .name = "mkfs.adaptfs",
    .help = "Usage: mkfs.adaptfs [--size SIZE] [--label TEXT] [--force] POOL\n"
            "Make an adaptfs pool in the file or device-DAX node POOL.\n"
            "\n"
            "  -s, --size SIZE    from 32M to 16T, in steps of 2M; a new file needs it\n"
            "  -L, --label TEXT   a name for the pool, of at most 63 bytes\n"
            "  -f, --force        replace an existing pool, and lose all its files\n"
            "  -q, --quiet        print nothing but errors\n"
            "  -h, --help         show this help\n"
            "  -V, --version      show the version\n"
            "\n" CLI_SIZE_HELP "\n"
            "A pool in use, or a file that holds anything but a pool, is never overwritten.\n",
};

struct arguments {
    const char *path;
    struct pool_recipe recipe;
    bool quiet;
};

static uint64_t parse_size(const char *text)
{
    uint64_t size;
    struct error error;
    if (size_parse(text, &size, &error) < 0)
        cli_usage_error(&program, "--size: %s", error.text);
    /* To the pool layer, a size of 0 means that none was given. */
    if (size == 0)
        cli_usage_error(&program, "--size: a pool cannot be empty; give a size from %s to %s",
                        SIZE_TEXT(POOL_SIZE_MIN), SIZE_TEXT(POOL_SIZE_MAX));
    return size;
}

static struct arguments parse_arguments(int argc, char **argv)
{
    static const struct option options[] = {
        {"size", required_argument, NULL, 's'},
        {"label", required_argument, NULL, 'L'},
        {"force", no_argument, NULL, 'f'},
        {"quiet", no_argument, NULL, 'q'},
        CLI_OPTIONS_END,
    };
    struct arguments arguments = {0};

    for (int option; (option = cli_next_option(&program, argc, argv, "s:L:fq", options)) >= 0;) {
        if (option == 's')
            arguments.recipe.size = parse_size(optarg);
        else if (option == 'L')
            arguments.recipe.label = optarg;
        else if (option == 'f')
            arguments.recipe.force = true;
        else
            arguments.quiet = true;
    }
    cli_need_operands(&program, argc, argv, 1, 1, "[--size SIZE] POOL");
    arguments.path = argv[optind];
    return arguments;
}

static void describe(const char *path, const struct pool *pool, uint64_t wanted)
{
    printf("Made %s: %s, medium %s", ESCAPED(path), SIZE_TEXT(pool_size(pool)),
           pool_medium_name(pool->medium));
    if (pool->super.label[0])
        printf(", label \"%s\"", ESCAPED(pool->super.label));
    printf(".\n");
    if (wanted && wanted != pool_size(pool))
        printf("The size was rounded to a multiple of %s.\n", SIZE_TEXT(POOL_CHUNK));
    if (pool->medium == POOL_MEMORY)
        printf("It lives in RAM: its files are gone after a reboot or a power cut.\n");
}

/* Reads the pool back, so that what is announced is what a mount will find. */
static int announce(const struct arguments *arguments)
{
    struct pool *pool;
    struct error error;
    int result = pool_open(arguments->path, &(struct pool_options){.inspect = true}, &pool, &error);
    if (result < 0)
        return cli_error(&program, "%s", error.text);
    describe(arguments->path, pool, arguments->recipe.size);
    pool_close(pool);
    return cli_finish(&program, EXIT_SUCCESS);
}

int main(int argc, char **argv)
{
    struct arguments arguments = parse_arguments(argc, argv);
    struct fs_options options = {.store.pool = {.log = cli_log, .log_context = &program}};
    struct cli_progress progress;
    struct error error;

    /* A limit on file size then gives a message, and leaves no half-made file. */
    (void)signal(SIGXFSZ, SIG_IGN);
    cli_progress_begin(&progress, "Allocating");
    if (!arguments.quiet) {
        arguments.recipe.progress = cli_progress_update;
        arguments.recipe.progress_context = &progress;
    }
    int result = fs_create_pool(arguments.path, &arguments.recipe, &options, &error);
    cli_progress_end(&progress);
    if (result < 0)
        return cli_error(&program, "%s", error.text);
    return arguments.quiet ? EXIT_SUCCESS : announce(&arguments);
}
