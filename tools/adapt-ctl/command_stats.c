/* adapt-ctl stats */
#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "commands.h"
#include "control_admin.h"
#include "stats.h"

#define LINES_PER_HEADING 20

enum format {
    AS_TEXT,
    AS_JSON = 'j',
    AS_PROMETHEUS = 'p'
};

struct plan {
    enum format format;
    const char *point;
    double interval; /* in seconds; 0 for one report */
    double count;    /* 0 for no end */
};

static int parse_number(const char *what, const char *text, const char *allowed, double min,
                        double *out, struct error *error)
{
    char *end;

    *out = strtod(text, &end);
    if (text[strspn(text, allowed)] == '\0' && *end == '\0' && *out >= min && *out <= 1e9)
        return 0;
    return error_set(error, COMMAND_MISUSED, "%s is '%s', but must be a number from %g to 1e9",
                     what, ESCAPED(text), min);
}

static int read_plan(int argc, char **argv, struct plan *plan, struct error *error)
{
    static const struct option options[] = {{"json", no_argument, NULL, AS_JSON},
                                            {"prometheus", no_argument, NULL, AS_PROMETHEUS},
                                            {0}};
    int letter;

    opterr = 0;
    while ((letter = getopt_long(argc, argv, "", options, NULL)) != -1) {
        if (letter == '?')
            return error_set(error, COMMAND_MISUSED, "unknown option '%s'",
                             ESCAPED(optopt ? ((char[]){'-', (char)optopt, 0}) : argv[optind - 1]));
        if (plan->format != AS_TEXT && (int)plan->format != letter)
            return error_set(error, COMMAND_MISUSED, "choose one of --json and --prometheus");
        plan->format = (enum format)letter;
    }
    int operands = argc - optind;
    if (operands < 1 || operands > 3)
        return COMMAND_MISUSED;
    plan->point = argv[optind];
    plan->count = operands == 1;
    if (operands > 1 && plan->format == AS_PROMETHEUS)
        return error_set(error, COMMAND_MISUSED,
                         "--prometheus prints one scrape, with no interval");
    if (operands > 1)
        TRY(parse_number("SECONDS", argv[optind + 1], "0123456789.", 0.01, &plan->interval, error));
    if (operands > 2)
        TRY(parse_number("COUNT", argv[optind + 2], "0123456789", 1, &plan->count, error));
    return 0;
}

static int fetch(struct control_client *client, json_object **out, struct error *error)
{
    struct vec text = {0};
    struct control_request request = {.service = CONTROL_STATS, .operation = STATS_AS_JSON};
    struct control_reply reply = {.sink = control_sink_vec, .context = &text};
    int result = control_call(client, &request, &reply, error);

    if (result >= 0)
        result = control_sink_vec(&text, "", 1);
    *out = result >= 0 ? json_tokener_parse(text.items) : NULL;
    vec_free(&text);
    TRY(result);
    return json_object_is_type(*out, json_type_object) ? stats_add_percentiles(*out) : -EPROTO;
}

static void print(const struct plan *plan, json_object *now, json_object *before, unsigned round)
{
    int style = plan->interval > 0 ? JSON_C_TO_STRING_PLAIN
                                   : JSON_C_TO_STRING_PRETTY | JSON_C_TO_STRING_SPACED;

    if (plan->format == AS_JSON) {
        puts(json_object_to_json_string_ext(now, style | JSON_C_TO_STRING_NOSLASHESCAPE));
    } else if (plan->format == AS_PROMETHEUS) {
        stats_print_prometheus(now);
    } else if (plan->interval > 0) {
        if (round % LINES_PER_HEADING == 0)
            stats_print_heading();
        stats_print_rates(now, before);
    } else {
        stats_print_text(now);
    }
}

static void pause_for(double seconds)
{
    struct timespec time = {.tv_sec = (time_t)seconds};

    time.tv_nsec = (long)((seconds - (double)time.tv_sec) * 1e9);
    nanosleep(&time, NULL);
}

static int report(struct control_client *client, const struct plan *plan, struct error *error)
{
    json_object *before = NULL;
    int result = 0;

    for (unsigned round = 0; result == 0 && (plan->count == 0 || round < plan->count); round++) {
        json_object *now;

        if (round > 0)
            pause_for(plan->interval);
        result = fetch(client, &now, error);
        if (result == 0)
            print(plan, now, before, round);
        json_object_put(before);
        before = now;
        if (fflush(stdout) != 0)
            break; /* main reports it */
    }
    json_object_put(before);
    return result;
}

static int run(int argc, char **argv, struct error *error)
{
    struct plan plan = {0};
    struct control_client client;

    TRY(read_plan(argc, argv, &plan, error));
    TRY(control_connect(&client, plan.point, error));
    int result = report(&client, &plan, error);
    control_disconnect(&client);
    return result;
}

const struct command command_stats = {
    .name = "stats",
    .usage = "[--json | --prometheus] MOUNTPOINT [SECONDS [COUNT]]",
    .help = "  Prints requests, their latency, bytes, space, the journal, regions and SANS.\n"
            "  With SECONDS, prints a line of rates that often, as vmstat does; with --json too,\n"
            "  a whole object on each line.\n",
    .run = run,
};
