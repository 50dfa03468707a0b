/* XOR and GF(256) over buffers, with one kernel for each instruction set.
 *
 * Nothing here depends on Python, allocates, or keeps state after parity_init(), so any
 * thread may call a kernel. The caller guarantees that every buffer holds `length` bytes and
 * that an output overlaps no other buffer. Alignment does not matter.
 */
#ifndef NBDRAID_PARITY_KERNELS_H
#define NBDRAID_PARITY_KERNELS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* out[k] = the sum over i < count of coefficients[k][i] * sources[i], for each k < outputs. */
struct parity_job {
    size_t outputs; /* 1 or 2 */
    uint8_t *out[2];
    const uint8_t *coefficients[2];
    const uint8_t *const *sources;
    size_t count;
    size_t length;
};

struct parity_kernel {
    const char *name;
    void (*run)(const struct parity_job *job);
};

/* The name of the capsules in which Python holds a kernel for other C code. */
#define PARITY_KERNEL_CAPSULE "nbdraid.parity.kernel"

/* Call before anything else, from one thread. Returns the kernels that this CPU can run,
 * fastest first. There is at least one, and a null name ends the list. */
const struct parity_kernel *parity_init(void);

bool parity_is_zero(const uint8_t *buffer, size_t length);

#endif
