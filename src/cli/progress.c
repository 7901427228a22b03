/* A progress line on standard error. */
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "cli.h"

#define FIRST_DRAW_NS 200000000U
#define REDRAW_NS 100000000U
#define ERASE_LINE "\r\033[K"

void cli_progress_begin(struct cli_progress *progress, const char *what)
{
    *progress = (struct cli_progress){
        .what = what,
        .on_terminal = isatty(STDERR_FILENO),
        .next_draw_ns = monotonic_ns() + FIRST_DRAW_NS,
    };
}

static void draw_bar(const char *what, double share)
{
    static const char bar[] = "##############################";
    int width = (int)sizeof(bar) - 1;
    (void)fprintf(stderr, ERASE_LINE "%s [%-*.*s] %3d%%", what, width, (int)(share * width), bar,
                  (int)(share * 100));
}

void cli_progress_update(void *context, uint64_t done, uint64_t total)
{
    struct cli_progress *progress = context;
    if (!progress->on_terminal)
        return;
    uint64_t now = monotonic_ns();
    if (now < progress->next_draw_ns)
        return;
    progress->next_draw_ns = now + REDRAW_NS;
    progress->drawn = true;
    if (total == 0)
        (void)fprintf(stderr, ERASE_LINE "%s: %" PRIu64, progress->what, done);
    else
        draw_bar(progress->what, (double)MIN(done, total) / (double)total);
}

void cli_progress_end(struct cli_progress *progress)
{
    if (progress->drawn)
        (void)fputs(ERASE_LINE, stderr);
    progress->drawn = false;
}
