/* The shim's start, and what all of its parts use. */
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>

#include "shim.h"

struct shim shim;
__thread bool inside_shim;

static char engine_path[PATH_MAX];

static void map_tally(const char *path)
{
    struct stat status;
    int fd = open(path, O_RDWR | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
    if (fd < 0)
        return;
    /* The path may have come to name another file, after adapt-run has gone. */
    if (fstat(fd, &status) == 0 && status.st_size == sizeof(struct tally)) {
        struct tally *tally = mmap(NULL, sizeof(*tally), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
        if (tally != MAP_FAILED && tally->magic == TALLY_MAGIC)
            shim.tally = tally;
    }
    close(fd);
}

static void start_child(void)
{
    if (shim.process)
        shim.process->pid = getpid();
    mounts_close_in_child();
}

__attribute__((constructor)) static void start(void)
{
    int saved_errno = errno;
    const char *eager = getenv(PRELOAD_EAGER_VARIABLE), *tally = getenv(PRELOAD_TALLY_VARIABLE);
    shim.eager = eager && strcmp(eager, "1") == 0;
    if (tally)
        map_tally(tally);
    struct process *process = mmap(NULL, sizeof(*process), PROT_READ | PROT_WRITE,
                                   MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (process != MAP_FAILED && madvise(process, sizeof(*process), MADV_WIPEONFORK) == 0 &&
        pthread_atfork(NULL, NULL, start_child) == 0) {
        process->pid = getpid();
        __atomic_store_n(&shim.process, process, __ATOMIC_RELEASE);
    }
    errno = saved_errno;
}

/* A child that was made without libc's fork has no ID here, and so passes every call on. */
bool shim_owns_process(void)
{
    return shim.process->pid == getpid();
}

int shim_lock(void)
{
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    pthread_mutex_lock(&shim.process->mutex);
    return cancel_state;
}

void shim_unlock(int cancel_state)
{
    pthread_mutex_unlock(&shim.process->mutex);
    pthread_setcancelstate(cancel_state, NULL);
}

uint64_t shim_clock(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return (uint64_t)now.tv_sec * 1000000000U + (uint64_t)now.tv_nsec;
}

void shim_count(enum tally_kind kind, enum route route, ssize_t bytes)
{
    if (!shim.tally)
        return;
    __atomic_fetch_add(&shim.tally->calls[kind][route], 1, __ATOMIC_RELAXED);
    __atomic_fetch_add(&shim.tally->bytes[kind][route], (uint64_t)MAX(bytes, 0), __ATOMIC_RELAXED);
}

/* The engine lies beside the shim. */
static const struct engine *open_engine(void)
{
    Dl_info self;
    const char *slash = dladdr(&shim, &self) ? strrchr(self.dli_fname, '/') : NULL;
    if (!slash)
        return NULL;
    (void)snprintf(engine_path, sizeof(engine_path), "%.*s/%s", (int)(slash - self.dli_fname),
                   self.dli_fname, PRELOAD_ENGINE);
    void *library = dlopen(engine_path, RTLD_LAZY | RTLD_LOCAL);
    const struct engine *engine = library ? dlsym(library, ENGINE_SYMBOL) : NULL;
    if (!engine)
        (void)dlerror();
    return engine && strcmp(engine->version, ADAPT_VERSION) == 0 ? engine : NULL;
}

bool shim_load_engine(void)
{
    if (!shim.engine && !shim.engine_failed) {
        shim.engine = open_engine();
        shim.engine_failed = !shim.engine;
    }
    return shim.engine;
}
