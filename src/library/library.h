/*
 * libadapt from the inside. Every public call becomes one `struct call`, which a session of the
 * engine runs: in this process for a pool that it owns, or in the daemon for a mounted one. So the
 * rules and the permissions are written once.
 *
 * Invariants
 *  L1. A call is input. The engine checks every field, and reaches only applications' s-nodes and
 *      nodes, and the tags of files.
 *  L2. A result leaves the engine only after the transaction has been validated.
 *  L3. When a transaction commits, every node that it left unattached is gone or on a to-do list.
 *
 * Locking: an engine is shared by threads. A session belongs to one thread.
 */
#ifndef ADAPT_LIBRARY_H
#define ADAPT_LIBRARY_H

#include <adapt/adapt.h>

#include "control.h"
#include "fs.h"

struct engine;

/* `fs` must outlive the engine. Collection that a crash interrupted goes on in the background. */
int engine_start(struct fs *fs, struct engine **out, struct error *error) MUST_CHECK;
void engine_stop(struct engine *engine);

/* The daemon's side of the library: the two calls of a `struct control_service`. */
int library_serve(void *engine, struct control_session *session, struct control_request *request,
                  struct error *error);
void library_hang_up(void *engine, struct control_session *session);

/* A handle on a file system that is open already, and that adapt_close leaves open. */
int library_attach(struct fs *fs, const adapt_options *options, adapt_pool **out,
                   struct error *error) MUST_CHECK;

#endif
