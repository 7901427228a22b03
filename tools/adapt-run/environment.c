/* Finding the shim, and naming it to the dynamic linker. */
#include <libgen.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "run.h"

/* The folder of the shim: in an installed tree, or in a build tree. */
static int find_folder(char folder[static PATH_MAX], struct error *error)
{
    static const char *const places[] = {INSTALLED_LIBRARIES, "../lib"};
    char self[PATH_MAX], path[2 * PATH_MAX];
    if (!realpath("/proc/self/exe", self))
        return error_set(error, -errno, "/proc/self/exe: %m; mount /proc");
    const char *programs = dirname(self);
    for (size_t i = 0; i < COUNT_OF(places); i++) {
        (void)snprintf(path, sizeof(path), "%s/%s/adaptfs/%s", programs, places[i], PRELOAD_SHIM);
        if (access(path, R_OK) == 0 && realpath(dirname(path), folder))
            return 0;
    }
    return error_set(error, -ENOENT, "%s is not in %s/%s/adaptfs; install adaptfs again",
                     PRELOAD_SHIM, ESCAPED(programs), INSTALLED_LIBRARIES);
}

/* At the end, so that a sanitizer or a library such as fakeroot still sees every call first. */
static int append_to(const char *variable, const char *item, struct error *error)
{
    const char *old = getenv(variable);
    char *joined = NULL;
    if (old && strstr(old, item))
        return 0;
    bool done = asprintf(&joined, "%s%s%s", old ? old : "", old && *old ? ":" : "", item) >= 0 &&
                setenv(variable, joined, 1) == 0;
    free(joined);
    return done ? 0 : error_set(error, -ENOMEM, "not enough memory to set %s", variable);
}

int environment_preload(struct error *error)
{
    char folder[PATH_MAX], shim[PATH_MAX + sizeof(PRELOAD_SHIM) + 1];
    TRY(find_folder(folder, error));
    if (strpbrk(folder, ":;$"))
        return error_set(error, -EINVAL,
                         "the dynamic linker cannot load from %s; install adaptfs under a path "
                         "without ':', ';' and '$'",
                         ESCAPED(folder));
    /* A space ends a name in LD_PRELOAD, but not in the search path. */
    if (strchr(folder, ' ')) {
        TRY(append_to("LD_LIBRARY_PATH", folder, error));
        return append_to("LD_PRELOAD", PRELOAD_SHIM, error);
    }
    (void)snprintf(shim, sizeof(shim), "%s/%s", folder, PRELOAD_SHIM);
    return append_to("LD_PRELOAD", shim, error);
}
