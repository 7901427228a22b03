/* adaptfs: mounts a pool. As mount.adaptfs it takes the arguments that mount(8) gives a helper. */
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "cli.h"
#include "daemon.h"

#define MOUNT_FAILURE 32 /* what mount(8) exits with */

static const struct cli_program program = {
    .name = "adaptfs",
    .help = "Usage: adaptfs POOL MOUNTPOINT [-f] [-o OPTION,...]\n"
            "Mounts a pool, and returns once the mount is usable.\n"
            "Unmount it with `umount MOUNTPOINT` or `fusermount3 -u MOUNTPOINT`.\n"
            "\n"
            "  -f, --foreground    stay in the foreground, and log to standard error\n"
            "  -o, --options LIST  mount options, separated by commas\n"
            "  -h, --help          print this help\n"
            "  -V, --version       print the version\n"
            "\n"
            "Mount options:\n"
            "  size=SIZE           make the pool if it does not exist\n"
            "  cache=through       cache reads; a write returns once it is in the pool (default)\n"
            "  cache=back          cache writes too, until fsync or close\n"
            "  cache=none          keep no file contents in the kernel's cache\n"
            "  cache_size=SIZE     the memory that a pool in an ordinary file may keep resident;\n"
            "                      auto: what its cgroup allows (default); kernel: unmanaged\n"
            "  small_size=SIZE     files below this size stay resident before others (18K)\n"
            "  classes=on|off      keep metadata and small files, and evict large ones (on)\n"
            "  commit=SECONDS      sync a pool in an ordinary file this often (default 5)\n"
            "  sans=on|off         move the borders of directory areas as they are used (on)\n"
            "  threads=N           serve at most N requests at a time\n"
            "  poll=on|off         poll briefly after a request while a processor is idle (on)\n"
            "  allow_other         let other users in, as the modes of the files allow\n"
            "  auto_unmount        unmount even if the daemon is killed\n"
            "  debug               log every request; implies -f\n"
            "  ro, noatime, relatime, strictatime, nodiratime, nosuid, nodev, noexec, sync,\n"
            "  dirsync, remount, defaults, nofail, noauto, _netdev, x-*: as in mount(8)\n"
            "\n" CLI_SIZE_HELP,
};

struct invocation {
    struct mount_options options;
    bool as_helper;
    bool foreground;
    bool fake;
    bool verbose;
};

/* Where messages go. */
struct console {
    bool to_terminal; /* atomic */
    bool to_syslog;
    struct cli_progress progress;
};

static struct daemon *running; /* for the signal handler */

static void log_line(void *context, int priority, const char *line)
{
    struct console *console = context;

    if (console->to_syslog)
        syslog(priority, "%s", line);
    if (__atomic_load_n(&console->to_terminal, __ATOMIC_RELAXED) &&
        priority <= (console->to_syslog ? LOG_NOTICE : LOG_INFO))
        cli_error(&program, "%s", line);
}

static void show_progress(void *context, uint64_t done, uint64_t total)
{
    struct console *console = context;

    cli_progress_update(&console->progress, done, total);
    if (done == total)
        cli_progress_end(&console->progress);
}

/* A page of the pool is lost: the file was cut short, or its medium has failed. */
static void on_bus_error(int number, siginfo_t *info, void *context)
{
    static const char message[] =
        "adaptfs: part of the pool cannot be read; check its disk, and run fsck.adaptfs\n";

    (void)context;
    if (running && daemon_absorb_fault(running, info->si_addr))
        return;
    (void)!write(STDERR_FILENO, message, sizeof(message) - 1);
    (void)signal(number, SIG_DFL);
    (void)raise(number);
}

/* Gives a descriptor that is readable once the daemon has been asked to end. */
static int take_signals(void)
{
    sigset_t ending;

    sigemptyset(&ending);
    sigaddset(&ending, SIGTERM);
    sigaddset(&ending, SIGINT);
    if (signal(SIGHUP, SIG_IGN) != SIG_IGN) { /* nohup has its way */
        (void)signal(SIGHUP, SIG_DFL);
        sigaddset(&ending, SIGHUP);
    }
    sigprocmask(SIG_BLOCK, &ending, NULL);
    (void)signal(SIGPIPE, SIG_IGN);
    (void)signal(SIGXFSZ, SIG_IGN);
    sigaction(SIGBUS, &(struct sigaction){.sa_sigaction = on_bus_error, .sa_flags = SA_SIGINFO},
              NULL);
    return signalfd(-1, &ending, SFD_CLOEXEC);
}

/* Every direct client holds descriptors, and the pool's must not be taken for a standard one. */
static void prepare_descriptors(void)
{
    struct rlimit limit;

    for (int fd = 0; fd <= STDERR_FILENO; fd++)
        if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDWR) < 0)
            exit(EXIT_FAILURE);
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0) {
        limit.rlim_cur = limit.rlim_max;
        setrlimit(RLIMIT_NOFILE, &limit);
    }
}

static void read_options(struct invocation *call, const struct vec *lists, bool sloppy)
{
    struct error error;

    for (size_t i = 0; i < lists->count; i++)
        if (mount_options_parse(&call->options, ((char **)lists->items)[i], sloppy, &error) < 0)
            exit(cli_error(&program, "%s", error.text));
    call->foreground |= call->options.debug;
}

/* mount(8) gives -f another meaning: do everything but mount. */
static void read_command_line(struct invocation *call, int argc, char **argv)
{
    static const struct option long_options[] = {{"foreground", no_argument, NULL, 'F'},
                                                 {"options", required_argument, NULL, 'o'},
                                                 CLI_OPTIONS_END};
    struct vec lists = {0};
    bool sloppy = false;
    int letter;

    call->as_helper = strncmp(basename(argv[0]), "mount.", strlen("mount.")) == 0;
    mount_options_init(&call->options);
    while ((letter = cli_next_option(&program, argc, argv,
                                     call->as_helper ? "fnsvo:t:" : "fo:", long_options)) != -1) {
        char **list = letter == 'o' ? vec_append(&lists, sizeof(*list), 1) : &optarg;
        if (!list)
            exit(cli_error(&program, "out of memory"));
        *list = optarg;
        call->foreground |= letter == 'F' || (letter == 'f' && !call->as_helper);
        call->fake |= letter == 'f' && call->as_helper;
        call->verbose |= letter == 'v';
        sloppy |= letter == 's';
    }
    cli_need_operands(&program, argc, argv, 2, 2, "POOL MOUNTPOINT");
    call->options.pool = argv[optind];
    call->options.point = argv[optind + 1];
    read_options(call, &lists, sloppy);
    vec_free(&lists);
}

static int serve(struct invocation *call, struct console *console, struct error *error)
{
    char description[1536];
    int parent_fd = -1;

    if (!call->foreground) {
        parent_fd = process_detach(call->options.pool, error);
        TRY(parent_fd);
        openlog(program.name, LOG_PID, LOG_DAEMON);
        console->to_syslog = true;
    }
    int stop_fd = take_signals();
    if (stop_fd < 0)
        return error_set(error, -errno, "cannot receive signals: %s", strerror(errno));
    TRY(daemon_start(&call->options, &running, error));

    daemon_describe(running, description, sizeof(description));
    log_line(console, call->as_helper && !call->verbose ? LOG_INFO : LOG_NOTICE, description);
    __atomic_store_n(&console->to_terminal, call->foreground, __ATOMIC_RELAXED);
    process_ready(parent_fd, description);
    daemon_wait(running, stop_fd);
    process_stopping();
    return daemon_stop(&running, error);
}

int main(int argc, char **argv)
{
    struct invocation call = {0};
    struct console console = {.to_terminal = true};
    struct error error;

    prepare_descriptors();
    read_command_line(&call, argc, argv);
    if (call.fake)
        return EXIT_SUCCESS;
    cli_progress_begin(&console.progress, "making the pool");
    call.options.log = log_line;
    call.options.progress = show_progress;
    call.options.log_context = &console;

    if ((call.options.flags & MS_REMOUNT ? daemon_remount(&call.options, &error)
                                         : serve(&call, &console, &error)) >= 0)
        return EXIT_SUCCESS;
    cli_progress_end(&console.progress);
    log_line(&console, LOG_ERR, error.text);
    return call.as_helper ? MOUNT_FAILURE : EXIT_FAILURE;
}
