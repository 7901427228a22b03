/* adapt-run: runs a program with direct access to the files of adaptfs mounts. */
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "cli.h"
#include "run.h"

/* As env(1) has them. */
enum {
    EXIT_OWN_FAILURE = 125,
    EXIT_CANNOT_RUN = 126,
    EXIT_NOT_FOUND = 127
};

static const struct cli_program PROGRAM = {
    .name = "adapt-run",
    .usage_status = EXIT_OWN_FAILURE,
    .help = "Usage: adapt-run [--stats] [--eager] PROGRAM [ARG...]\n"
            "Runs PROGRAM, and all that it starts, with direct access to adaptfs mounts:\n"
            "busy files are read and written inside the process, without the kernel.\n"
            "\n"
            "  -s, --stats    at the end, say what share went direct and why the rest did not\n"
            "  -e, --eager    go direct from the first call, not once a file has proved busy\n"
            "  -h, --help     show this help\n"
            "  -V, --version  show the version\n"
            "\n"
            "Direct access needs the right to write to the pool's file. Without it, and for\n"
            "all other files, the program runs as it would by itself.\n",
};

static int become(char *const command[])
{
    execvp(command[0], command);
    int status = errno == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_RUN;
    cli_error(&PROGRAM, "cannot run %s: %s; check its name and its mode", ESCAPED(command[0]),
              strerror(errno));
    return status;
}

/* Passes on the signals that processes send. Those of the terminal reach the child by themselves.
 */
static int supervise(pid_t child, const sigset_t *signals)
{
    int status;
    while (waitpid(child, &status, WNOHANG) != child) {
        siginfo_t signal;
        if (sigwaitinfo(signals, &signal) > 0 && signal.si_signo != SIGCHLD && signal.si_code <= 0)
            kill(child, signal.si_signo);
    }
    return WIFSIGNALED(status) ? 128 + WTERMSIG(status) : WEXITSTATUS(status);
}

static int run_counted(char *const command[], const struct tally *tally)
{
    static const int awaited[] = {SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
    sigset_t signals, before;
    sigemptyset(&signals);
    for (size_t i = 0; i < COUNT_OF(awaited); i++)
        sigaddset(&signals, awaited[i]);
    sigprocmask(SIG_BLOCK, &signals, &before);
    (void)signal(SIGCHLD, SIG_DFL);

    pid_t child = fork();
    if (child < 0) {
        cli_error(&PROGRAM, "cannot start a process: %s; raise ulimit -u", strerror(errno));
        return EXIT_OWN_FAILURE;
    }
    if (child == 0) {
        sigprocmask(SIG_SETMASK, &before, NULL);
        _exit(become(command));
    }
    int status = supervise(child, &signals);
    tally_print(tally, stderr);
    return status;
}

int main(int argc, char **argv)
{
    static const struct option options[] = {
        {"stats", no_argument, NULL, 's'}, {"eager", no_argument, NULL, 'e'}, CLI_OPTIONS_END};
    bool counted = false;
    for (int option; (option = cli_next_option(&PROGRAM, argc, argv, "+se", options)) != -1;) {
        if (option == 's')
            counted = true;
        else
            setenv(PRELOAD_EAGER_VARIABLE, "1", 1);
    }
    cli_need_operands(&PROGRAM, argc, argv, 1, argc, "PROGRAM");

    struct error error;
    struct tally *tally = NULL;
    if (environment_preload(&error) < 0 || (counted && tally_share(&tally, &error) < 0)) {
        cli_error(&PROGRAM, "%s", error.text);
        return EXIT_OWN_FAILURE;
    }
    return counted ? run_counted(argv + optind, tally) : become(argv + optind);
}
