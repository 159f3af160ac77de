# Add with a second -f to use io_uring. EEVA_SECCOMP may name a copy of Docker's profile that allows
# io_uring_setup, io_uring_enter and io_uring_register. Without that variable, the container has no seccomp filter.
services:
  eeva:
    environment:
      EEVA_IO: uring
    security_opt: ["seccomp=${EEVA_SECCOMP:-unconfined}"]
