/* The client layer, as the shim calls it once it has loaded the engine. */
#ifndef ADAPT_PRELOAD_ENGINE_H
#define ADAPT_PRELOAD_ENGINE_H

#include "client.h"

#define ENGINE_CALLS(X)                                                                            \
    X(client_connect)                                                                              \
    X(client_disconnect)                                                                           \
    X(client_lease)                                                                                \
    X(client_let_grow)                                                                             \
    X(client_find_place)                                                                           \
    X(client_look_up)                                                                              \
    X(client_glance)                                                                               \
    X(client_describe)                                                                             \
    X(control_each_mount)                                                                          \
    X(direct_file_init)                                                                            \
    X(direct_file_destroy)                                                                         \
    X(direct_file_release)                                                                         \
    X(direct_file_read)                                                                            \
    X(direct_file_write)                                                                           \
    X(direct_file_sync)                                                                            \
    X(direct_file_status)

struct engine {
    const char *version;
#define X(name) __typeof__(name) *(name);
    ENGINE_CALLS(X)
#undef X
};

#define ENGINE_SYMBOL "adapt_run_engine"

#endif
