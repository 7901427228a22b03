/* Frames on a control socket. Both ends run on one machine, so fields are in its byte order. */
#ifndef ADAPT_CONTROL_WIRE_H
#define ADAPT_CONTROL_WIRE_H

#include <sys/socket.h>
#include <sys/un.h>

#include "control.h"

#define WIRE_VERSION 1

enum frame_kind {
    FRAME_HELLO = 1, /* the ticket, with the version as the operation; the answer is the device */
    FRAME_REQUEST,
    FRAME_PART,   /* bytes of a reply, with more to come */
    FRAME_LAST,   /* the last bytes, and the status */
    FRAME_FAILED, /* a negative status, and its message */
};

struct frame {
    uint16_t kind;
    uint16_t service;
    uint32_t operation;
    int32_t status;
    uint32_t length; /* of the bytes that follow */
};

struct wire {
    int fd;
    uint64_t deadline_ns; /* by monotonic_ns, after which all gives -ETIMEDOUT; 0 for none */
};

/* Descriptors travel with the frame's first byte. These give -ECONNRESET or -EPIPE on a hang-up. */
int wire_send(struct wire wire, const struct frame *frame, const void *bytes, const int *fds,
              unsigned fd_count);
int wire_receive_frame(struct wire wire, struct frame *frame, int fds[static CONTROL_FDS_MAX],
                       unsigned *fd_count);
int wire_receive_bytes(struct wire wire, void *out, size_t length);

void wire_close_fds(const int *fds, unsigned *fd_count);
/* `option` is SO_RCVTIMEO or SO_SNDTIMEO; 0 means no limit. */
void wire_set_timeout(int socket, int option, unsigned milliseconds);
socklen_t wire_socket_address(const struct control_address *address, struct sockaddr_un *out);

#endif
