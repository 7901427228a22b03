/* adapt-dump: looks inside a pool or a mount, and changes nothing. */
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

#include "output.h"
#include "source.h"

#define EXIT_DAMAGED 4

static const struct cli_program program = {
    .name = "adapt-dump",
    .help = "Usage: adapt-dump [--json] POOL|MOUNTPOINT [VIEW]\n"
            "       adapt-dump --dot POOL|MOUNTPOINT graph [PATH]\n"
            "       adapt-dump --html FILE POOL|MOUNTPOINT\n"
            "       adapt-dump --tar FILE POOL\n"
            "Look inside an adaptfs pool, without changing it.\n"
            "\n"
            "Views:\n"
            "  summary        medium, state, space and counts (the default)\n"
            "  tree [PATH]    every file, with its attributes\n"
            "  inode PATH     one file: attributes, extended attributes, extents, edges\n"
            "  areas          the directory areas, their heat, and the latest SANS moves\n"
            "  graph [PATH]   the whole graph store, or what lies around one file or node\n"
            "  journal        the lanes, what recovery replays, and the to-do lists\n"
            "  space          space by class, and fragmentation\n"
            "  owner OFFSET   what a byte of the pool belongs to\n"
            "  overview       the figures that --html draws\n"
            "\n"
            "Options:\n"
            "  -j, --json       print JSON\n"
            "      --dot        print the graph for Graphviz\n"
            "      --html FILE  write one self-contained page; - is standard output\n"
            "      --tar FILE   write the whole tree as a tar archive; - is standard output\n"
            "  -f, --force      replace a FILE that adapt-dump did not write\n"
            "      --no-freeze  on a mount, do not hold writers back while the view is taken\n"
            "  -h, --help       show this help\n"
            "  -V, --version    show the version\n"
            "\n"
            "PATH starts at the top of the file system. @12 is inode 12, and @0x... a node.\n"
            "OFFSET is decimal, hexadecimal with 0x, or has a unit (powers of 1024), as in 64M.\n"
            "Exit status: 0, or 1 on failure, 2 on a bad command line, 4 if damage hid a part.\n",
};

enum option_id {
    OPTION_JSON = 'j',
    OPTION_FORCE = 'f',
    OPTION_DOT = 256,
    OPTION_HTML,
    OPTION_TAR,
    OPTION_NO_FREEZE,
};

struct arguments {
    enum option_id form; /* 0 for text */
    const char *file;
    const char *path;
    bool force;
    struct dump_query query;
};

/* For the signal handlers. */
static struct source source;
static struct output output;

/* ---- The command line ---- */

static enum dump_view parse_view(const char *name)
{
    for (enum dump_view view = 0; view < DUMP_VIEWS; view++)
        if (strcmp(name, dump_view_name(view)) == 0)
            return view;
    cli_usage_error(&program,
                    "unknown view '%s'; choose summary, tree, inode, areas, graph, journal, space, "
                    "owner or overview",
                    ESCAPED(name));
}

static uint64_t parse_offset(const char *text)
{
    struct error error;
    uint64_t offset;

    if (strncasecmp(text, "0x", 2) != 0) {
        if (size_parse(text, &offset, &error) < 0)
            cli_usage_error(&program, "OFFSET: %s", error.text);
        return offset;
    }
    size_t digits = strspn(text + 2, "0123456789abcdefABCDEF");
    if (digits == 0 || digits > 16 || text[2 + digits])
        cli_usage_error(&program, "OFFSET: '%s' needs 1 to 16 hexadecimal digits after 0x",
                        ESCAPED(text));
    return strtoull(text, NULL, 16);
}

static void parse_query(int argc, char **argv, struct dump_query *query)
{
    static const struct {
        int min, max;
        const char *wanted;
    } operands[DUMP_VIEWS] = {
        [DUMP_TREE] = {0, 1, "tree [PATH]"},
        [DUMP_INODE] = {1, 1, "inode PATH"},
        [DUMP_GRAPH] = {0, 1, "graph [PATH]"},
        [DUMP_OWNER] = {1, 1, "owner OFFSET"},
    };
    const char *name = argv[optind++];
    query->view = parse_view(name);
    cli_need_operands(&program, argc, argv, operands[query->view].min, operands[query->view].max,
                      operands[query->view].wanted ? operands[query->view].wanted
                                                   : "the view alone");
    if (optind == argc)
        return;
    const char *operand = argv[optind];
    if (query->view == DUMP_OWNER)
        query->offset = parse_offset(operand);
    else if (operand[0] && strlen(operand) < sizeof(query->subject))
        memcpy(query->subject, operand, strlen(operand));
    else
        cli_usage_error(&program, "PATH must have 1 to %zu bytes; name a deeper file as @INODE",
                        sizeof(query->subject) - 1);
}

static void parse_options(int argc, char **argv, struct arguments *arguments)
{
    static const struct option options[] = {
        {"json", no_argument, NULL, OPTION_JSON},
        {"dot", no_argument, NULL, OPTION_DOT},
        {"html", required_argument, NULL, OPTION_HTML},
        {"tar", required_argument, NULL, OPTION_TAR},
        {"force", no_argument, NULL, OPTION_FORCE},
        {"no-freeze", no_argument, NULL, OPTION_NO_FREEZE},
        CLI_OPTIONS_END,
    };
    for (int option; (option = cli_next_option(&program, argc, argv, "jf", options)) >= 0;) {
        if (option == OPTION_FORCE) {
            arguments->force = true;
        } else if (option == OPTION_NO_FREEZE) {
            arguments->query.no_freeze = true;
        } else if (arguments->form) {
            cli_usage_error(&program, "give only one of --json, --dot, --html and --tar");
        } else {
            arguments->form = (enum option_id)option;
            arguments->file = optarg;
        }
    }
}

static void parse_arguments(int argc, char **argv, struct arguments *arguments)
{
    struct dump_query *query = &arguments->query;

    parse_options(argc, argv, arguments);
    if (arguments->file)
        cli_need_operands(&program, argc, argv, 1, 1, "FILE, and then the pool");
    else
        cli_need_operands(&program, argc, argv, 1, INT_MAX, "POOL|MOUNTPOINT [VIEW]");
    arguments->path = argv[optind++];

    query->view = arguments->form == OPTION_HTML  ? DUMP_OVERVIEW
                  : arguments->form == OPTION_DOT ? DUMP_GRAPH
                                                  : DUMP_SUMMARY;
    query->format = arguments->form == OPTION_DOT ? DUMP_DOT
                    : arguments->form             ? DUMP_JSON
                                                  : DUMP_TEXT;
    if (optind < argc)
        parse_query(argc, argv, query);
    if (query->format == DUMP_DOT && query->view != DUMP_GRAPH)
        cli_usage_error(&program, "--dot draws only the graph view");
}

/* ---- Signals ---- */

static void leave_no_litter(int number)
{
    if (output.temporary[0])
        unlink(output.temporary);
    (void)signal(number, SIG_DFL);
    (void)raise(number);
}

/* A page that the medium has lost is damage like any other. */
static void absorb_fault(int number, siginfo_t *info, void *context)
{
    (void)context;
    if (!source.fs || !pool_absorb_fault(source.fs->store.pool, info->si_addr))
        leave_no_litter(number);
}

static void handle_signals(void)
{
    static const int endings[] = {SIGHUP, SIGINT, SIGTERM};
    for (size_t i = 0; i < COUNT_OF(endings); i++)
        if (signal(endings[i], leave_no_litter) == SIG_IGN)
            (void)signal(endings[i], SIG_IGN);
    (void)signal(SIGXFSZ, SIG_IGN);
    sigaction(SIGBUS, &(struct sigaction){.sa_sigaction = absorb_fault, .sa_flags = SA_SIGINFO},
              NULL);
}

/* ---- The work ---- */

static int write_output(const struct arguments *arguments, FILE *out, struct error *error)
{
    if (arguments->form == OPTION_TAR && isatty(fileno(out)))
        return error_set(error, -ENOTTY, "an archive is not for a terminal; give a file or a pipe");
    if (arguments->form == OPTION_TAR)
        return source_tar(&source, out, error);
    if (arguments->form == OPTION_HTML)
        dump_page_head(out);
    int result = source_show(&source, &arguments->query, out, error);
    if (arguments->form == OPTION_HTML && result >= 0)
        dump_page_tail(out);
    return result;
}

static int run(const struct arguments *arguments, struct error *error)
{
    /* An archive holds every file, whatever its mode. */
    mode_t mode = arguments->form == OPTION_TAR ? 0600 : 0666;

    TRY(source_open(&source, &program, arguments->path, error));
    TRY(output_open(&output, arguments->file ? arguments->file : "-", mode, arguments->force,
                    error));
    int result = write_output(arguments, output.stream, error);
    TRY(output_close(&output, result >= 0, error));
    return result;
}

int main(int argc, char **argv)
{
    struct arguments arguments = {0};
    struct error error;

    parse_arguments(argc, argv, &arguments);
    handle_signals();
    int result = run(&arguments, &error);
    source_close(&source);
    if (result < 0)
        return cli_error(&program, "%s", error.text);
    if (result != DUMP_DAMAGED)
        return EXIT_SUCCESS;
    cli_error(&program, "%s is damaged, so a part may be missing; fsck.adaptfs can repair it",
              ESCAPED(arguments.path));
    return EXIT_DAMAGED;
}
