/* One worker: waiting for a request, by polling or by sleeping, and serving it. */
#include <fcntl.h>
#include <linux/fuse.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <unistd.h>

#include "workers.h"

/* Long enough for a caller to wake up, do a little work and call again. */
#define POLL_NS 100000
#define SKIPS_MAX 64
/* One turn of the polling loop that took this long lost the processor to another thread. */
#define DISPLACED_NS 500000
#define SHY_FACTOR 16
#define SHY_NS_MAX 200000000

/* Requests are placed so that the data of a WRITE starts on a page. */
#define WRITE_HEADERS (sizeof(struct fuse_in_header) + sizeof(struct fuse_write_in))
#define BUFFER_SIZE (4 * KIB + REQUEST_SIZE_MAX)

/* A descriptor of its own can be made non-blocking without affecting the other workers. */
static int clone_device(int original)
{
    uint32_t number = (uint32_t)original;
    int fd = open("/dev/fuse", O_RDWR | O_CLOEXEC);

    if (fd >= 0 && ioctl(fd, FUSE_DEV_IOC_CLONE, &number) < 0) {
        close(fd);
        return -1;
    }
    return fd;
}

int worker_create(struct workers *workers, struct worker **out)
{
    struct worker *worker = calloc(1, sizeof(*worker));
    int original = fuse_session_fd(workers->daemon->session);

    if (!worker)
        return -ENOMEM;
    worker->buffer =
        mmap(NULL, BUFFER_SIZE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (worker->buffer == MAP_FAILED) {
        free(worker);
        return -ENOMEM;
    }
    int clone = clone_device(original);
    worker->workers = workers;
    worker->owns_fd = clone >= 0;
    worker->request = (struct request){.daemon = workers->daemon,
                                       .worker = worker,
                                       .meter = &worker->meter,
                                       .fd = clone >= 0 ? clone : original,
                                       .bytes = (char *)worker->buffer + 4 * KIB - WRITE_HEADERS};
    pthread_cond_init(&worker->called, NULL);
    *out = worker;
    return 0;
}

void worker_free(struct worker *worker)
{
    if (worker->owns_fd)
        close(worker->request.fd);
    pthread_cond_destroy(&worker->called);
    munmap(worker->buffer, BUFFER_SIZE);
    free(worker);
}

static int receive(struct worker *worker, bool nonblocking)
{
    struct request *request = &worker->request;

    if (worker->nonblocking != nonblocking &&
        fcntl(request->fd, F_SETFL, nonblocking ? O_NONBLOCK : 0) == 0)
        worker->nonblocking = nonblocking;
    ssize_t length = read(request->fd, request->bytes, REQUEST_SIZE_MAX);
    if (length < 0)
        return -errno;
    request->length = (size_t)length;
    return request->length < sizeof(struct fuse_in_header) ? -EPROTO : 0;
}

static bool should_poll(struct worker *worker)
{
    struct workers *workers = worker->workers;

    /* With more on duty than are wanted, some sleep in the kernel and would be woken in vain. */
    if (!worker->owns_fd || !ATOMIC_GET(workers->demand.may_poll) ||
        ATOMIC_GET(workers->on_duty) > ATOMIC_GET(workers->demand.wanted))
        return false;
    if (worker->skips > 0) {
        worker->skips--;
        return false;
    }
    return worker->idle_since_ns >= worker->shy_until_ns;
}

/* -EAGAIN if nothing came. Callers that are slow to come back are polled for ever more seldom. */
static int poll_briefly(struct worker *worker)
{
    uint64_t now = worker->idle_since_ns;
    int result;

    while ((result = receive(worker, true)) == -EAGAIN) {
        if (now - worker->idle_since_ns > POLL_NS) {
            worker->skips = worker->misses;
            worker->misses = MIN(2 * worker->misses + 1, SKIPS_MAX);
            return -EAGAIN;
        }
        uint64_t before = now;
        sched_yield();
        now = monotonic_ns();
        if (now - before > DISPLACED_NS)
            worker->shy_until_ns = now + MIN(SHY_FACTOR * (now - before), SHY_NS_MAX);
    }
    worker->misses = 0;
    return result;
}

static int await_request(struct worker *worker)
{
    int result = should_poll(worker) ? poll_briefly(worker) : -EAGAIN;
    uint64_t *counter = result == -EAGAIN ? &worker->slept : &worker->polled;

    if (result == -EAGAIN)
        result = receive(worker, false);
    if (result == 0)
        counter_add(counter, 1);
    return result;
}

int worker_serve_one(struct worker *worker)
{
    TRY(await_request(worker));
    uint64_t received = monotonic_ns();
    roster_begin_task(worker);
    demand_note(&worker->workers->demand, &worker->request);
    worker->idle_since_ns = request_serve(&worker->request, received);
    return 0;
}

void *worker_run(void *argument)
{
    struct worker *worker = argument;
    struct daemon *daemon = worker->workers->daemon;
    sigset_t wake;
    int result = -pthread_setspecific(daemon->request_key, &worker->request);

    sigemptyset(&wake);
    sigaddset(&wake, WORKER_SIGNAL);
    pthread_sigmask(SIG_UNBLOCK, &wake, NULL);
    /* ENOENT: the caller was killed while its request was being read. */
    while ((result == 0 || result == -EINTR || result == -ENOENT || result == -EAGAIN) &&
           !ATOMIC_GET(worker->workers->stopping)) {
        result = worker_serve_one(worker);
        if (result == 0)
            roster_end_task(worker, worker->idle_since_ns);
    }
    if (result != -ENODEV && result != -ECONNABORTED && !ATOMIC_GET(worker->workers->stopping))
        daemon_log(daemon, LOG_ERR, "cannot read requests from the kernel: %s", strerror(-result));
    eventfd_write(daemon->ended_fd, 1);
    return NULL;
}
