/* The engine's one exported symbol. */
#include "engine.h"

__attribute__((visibility("default")))
const struct engine adapt_run_engine = {.version = ADAPT_VERSION,
#define X(name) .name = (name),
                                        ENGINE_CALLS(X)
#undef X
};
