/* CRC32C from 0 and with no final inversion, with one kernel for each instruction set.
 *
 * Nothing here depends on Python or keeps state after crc32c_init(). Alignment does not matter.
 */
#ifndef NBDRAID_CRC32C_H
#define NBDRAID_CRC32C_H

#include <stddef.h>
#include <stdint.h>

struct crc32c_kernel {
    const char *name;
    uint32_t (*run)(const uint8_t *data, size_t length);
};

/* The name of the capsules in which Python holds a kernel for other C code. */
#define CRC32C_KERNEL_CAPSULE "nbdraid.checksum.kernel"

/* Call before anything else, from one thread. Returns the kernels that this CPU can run,
 * fastest first. There is at least one, and a null name ends the list. */
const struct crc32c_kernel *crc32c_init(void);

#endif
