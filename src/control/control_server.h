/* What the listener and its sessions share. */
#ifndef ADAPT_CONTROL_SERVER_H
#define ADAPT_CONTROL_SERVER_H

#include <pthread.h>
#include <sys/queue.h>

#include "control_wire.h"

struct control_session {
    struct control_server *server;
    LIST_ENTRY(control_session) link;
    pthread_t thread;
    struct wire wire;
    struct control_peer peer;

    void *states[CONTROL_SERVICES];
    enum control_service_id current;
    struct vec request; /* bytes */
    struct vec reply;   /* bytes not sent yet */
    int reply_fds[CONTROL_FDS_MAX];
    unsigned reply_fd_count;
    bool broken; /* a frame was cut short, so nothing more can be sent */
};

struct control_server {
    struct control_service services[CONTROL_SERVICES];
    struct control_address address;
    dev_t device;
    int fd;
    pthread_t listener;

    bool stopping; /* atomic */

    pthread_mutex_t mutex; /* guards the rest */
    pthread_cond_t emptied;
    LIST_HEAD(, control_session) sessions;
    struct control_session *ended; /* the last session to end, whose thread is yet to be joined */
};

/* Greets the client, serves it until it hangs up, and tells the services. */
void session_serve(struct control_session *session);

#endif
