#include <inttypes.h>
#include <stdio.h>

#include "check.h"
#include "cli.h"

/* The exit codes of fsck(8). */
enum {
    FSCK_SOUND = 0,
    FSCK_UNCORRECTED = 4,
    FSCK_FAILED = 8,
    FSCK_USAGE = 16,
};

static const struct cli_program program = {
    .name = "fsck.adaptfs",
    .help = "Usage: fsck.adaptfs [-n] POOL\n"
            "Check every structure of an adaptfs pool that is not in use, and that no space has\n"
            "leaked. A pool that needs recovery is checked as recovery would leave it.\n"
            "\n"
            "  -n, --no-change  only check: change no byte of the pool (the default)\n"
            "  -f, --force      accepted for fsck(8); the whole pool is always checked\n"
            "  -h, --help       show this help\n"
            "  -V, --version    show the version\n"
            "\n"
            "Exit status: 0 sound, 4 damaged, 8 could not be checked, 16 bad command line.\n",
    .usage_status = FSCK_USAGE,
};

static void print_problem(void *context, const char *line)
{
    (void)context;
    puts(line);
}

static void print_summary(const char *path, const struct check_summary *summary, uint64_t problems)
{
    if (summary->size != 0 && !summary->was_clean)
        printf("%s: not closed cleanly; the next mount replays %" PRIu64 " journal records\n",
               ESCAPED(path), summary->recovered_records);
    if (summary->unlinked != 0)
        printf("%s: the next mount frees %" PRIu64 " deleted files\n", ESCAPED(path),
               summary->unlinked);
    if (problems == 0)
        printf("%s: clean", ESCAPED(path));
    else
        printf("%s: damaged, %" PRIu64 " problem%s", ESCAPED(path), problems,
               problems == 1 ? "" : "s");
    if (summary->size != 0)
        printf(", %" PRIu64 " files, %" PRIu64 " directories, %s of %s used", summary->files,
               summary->directories, SIZE_TEXT(summary->used), SIZE_TEXT(summary->size));
    putchar('\n');
}

int main(int argc, char **argv)
{
    static const struct option options[] = {
        {"no-change", no_argument, NULL, 'n'}, {"force", no_argument, NULL, 'f'}, CLI_OPTIONS_END};
    while (cli_next_option(&program, argc, argv, "nf", options) != -1)
        continue;
    cli_need_operands(&program, argc, argv, 1, 1, "POOL");
    const char *path = argv[optind];

    struct report report = {.emit = print_problem};
    struct check_summary summary;
    struct error error;
    if (check_pool(path, &report, &summary, &error) < 0) {
        cli_error(&program, "%s", error.text);
        return FSCK_FAILED;
    }
    print_summary(path, &summary, report.problems);
    int status = report.problems ? FSCK_UNCORRECTED : FSCK_SOUND;
    return cli_finish(&program, 0) == 0 ? status : status | FSCK_FAILED;
}
