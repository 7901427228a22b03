/* Progress appears on a terminal once the work has proved long, and nowhere else. */
#include <fcntl.h>
#include <pty.h>
#include <setjmp.h>
#include <string.h>
#include <unistd.h>

#include "cli.h"

#include <cmocka.h>

/* What a piece of work that is half done prints, up to a full stop of our own. */
static void watch_work(int reader, int writer, bool is_long, char seen[static 256])
{
    struct cli_progress progress;
    int saved = dup(STDERR_FILENO);

    dup2(writer, STDERR_FILENO);
    cli_progress_begin(&progress, "Working");
    progress.next_draw_ns = is_long ? 0 : UINT64_MAX;
    cli_progress_update(&progress, 1, 2);
    cli_progress_end(&progress);
    dup2(saved, STDERR_FILENO);
    close(saved);

    assert_int_equal(write(writer, ".", 1), 1);
    memset(seen, 0, 256);
    while (!strchr(seen, '.'))
        assert_true(read(reader, seen + strlen(seen), 255 - strlen(seen)) > 0);
}

static void a_terminal_shows_long_work_and_is_left_clean(void **state)
{
    int reader, writer;
    char seen[256];
    (void)state;

    assert_int_equal(openpty(&reader, &writer, NULL, NULL, NULL), 0);
    watch_work(reader, writer, false, seen);
    assert_string_equal(seen, ".");
    watch_work(reader, writer, true, seen);
    assert_string_equal(seen, "\r\033[KWorking [###############               ]  50%\r\033[K.");
    close(reader);
    close(writer);
}

static void a_pipe_gets_nothing(void **state)
{
    int ends[2];
    char seen[256];
    (void)state;

    assert_int_equal(pipe(ends), 0);
    watch_work(ends[0], ends[1], true, seen);
    assert_string_equal(seen, ".");
    close(ends[0]);
    close(ends[1]);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_terminal_shows_long_work_and_is_left_clean),
        cmocka_unit_test(a_pipe_gets_nothing),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
