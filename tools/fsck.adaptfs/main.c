#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

#include "check.h"
#include "cli.h"
#include "repair.h"

/* The exit codes of fsck(8). */
enum {
    FSCK_SOUND = 0,
    FSCK_CORRECTED = 1,
    FSCK_UNCORRECTED = 4,
    FSCK_FAILED = 8,
    FSCK_USAGE = 16,
};

static const struct cli_program program = {
    .name = "fsck.adaptfs",
    .help = "Usage: fsck.adaptfs [-n | -p | -y] POOL\n"
            "Check every structure of an adaptfs pool that is not in use, and repair it. A pool\n"
            "that needs recovery is checked as recovery would leave it.\n"
            "\n"
            "  -n, --no-change  only check: change no byte of the pool (the default)\n"
            "  -p, --preen      repair if that loses nothing, or else list what -y would lose\n"
            "  -y, --yes        repair, and put what has lost its name in /lost+found\n"
            "  -a               the same as -p\n"
            "  -f, --force      accepted for fsck(8); the whole pool is always checked\n"
            "  -h, --help       show this help\n"
            "  -V, --version    show the version\n"
            "\n"
            "Exit status: 0 sound, 1 repaired, 4 damaged, 8 could not be checked or written to,\n"
            "16 bad command line.\n",
    .usage_status = FSCK_USAGE,
};

static void print_line(void *prefix, const char *line)
{
    printf("%s%s\n", (const char *)prefix, line);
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

static int check(const char *path)
{
    struct report report = {.emit = print_line, .context = (char[]){""}};
    struct check_summary summary;
    struct error error;
    if (check_pool(path, &report, &summary, &error) < 0) {
        cli_error(&program, "%s", error.text);
        return FSCK_FAILED;
    }
    print_summary(path, &summary, report.problems);
    return report.problems ? FSCK_UNCORRECTED : FSCK_SOUND;
}

static int repair(const char *path, bool accept_loss)
{
    struct report changes = {.emit = print_line, .context = (char[]){"repair: "}};
    struct error error;
    int outcome =
        repair_pool(path, &(struct repair_options){.accept_loss = accept_loss}, &changes, &error);
    if (outcome < 0) {
        cli_error(&program, "%s", error.text);
        return FSCK_UNCORRECTED | FSCK_FAILED;
    }
    if (outcome == REPAIR_DONE) {
        int status = check(path);
        return status == FSCK_SOUND ? FSCK_CORRECTED : status;
    }
    if (outcome == REPAIR_WOULD_LOSE)
        printf("%s: not repaired, as that would lose something; copy the pool, and run "
               "fsck.adaptfs -y\n",
               ESCAPED(path));
    else
        printf("%s: beyond repair: %s\n", ESCAPED(path), error.text);
    return FSCK_UNCORRECTED;
}

static void on_bus_error(int number)
{
    static const char message[] = "fsck.adaptfs: part of the pool cannot be read; copy it to sound "
                                  "media, as with ddrescue(1), and repair the copy\n";
    (void)number;
    (void)!write(STDERR_FILENO, message, sizeof(message) - 1);
    _exit(FSCK_FAILED);
}

static int parse_mode(int argc, char **argv)
{
    static const struct option options[] = {{"no-change", no_argument, NULL, 'n'},
                                            {"preen", no_argument, NULL, 'p'},
                                            {"yes", no_argument, NULL, 'y'},
                                            {"force", no_argument, NULL, 'f'},
                                            CLI_OPTIONS_END};
    int mode = 0;
    for (int letter; (letter = cli_next_option(&program, argc, argv, "npayf", options)) != -1;) {
        letter = letter == 'a' ? 'p' : letter;
        if (letter != 'f' && mode != 0 && mode != letter)
            cli_usage_error(&program, "-%c and -%c exclude each other", mode, letter);
        mode = letter == 'f' ? mode : letter;
    }
    cli_need_operands(&program, argc, argv, 1, 1, "POOL");
    return mode ? mode : 'n';
}

int main(int argc, char **argv)
{
    int mode = parse_mode(argc, argv);
    (void)signal(SIGBUS, on_bus_error);
    /* A pager that is quit must not end a repair halfway. */
    if (mode != 'n')
        (void)signal(SIGPIPE, SIG_IGN);

    int status = check(argv[optind]);
    if (status == FSCK_UNCORRECTED && mode != 'n')
        status = repair(argv[optind], mode == 'y');
    return cli_finish(&program, 0) == 0 ? status : status | FSCK_FAILED;
}
