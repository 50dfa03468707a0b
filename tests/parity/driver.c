/* Runs the kernels without Python, so that they can run on an emulated CPU.
 *
 * Prints the kernels' names on one line. Then, for each job on standard input (four 32-bit
 * words: outputs, count, length, slack; the coefficients; the sources), prints the outputs of
 * every kernel. A buffer ends `slack` bytes before a page that faults, or, if slack is
 * AT_START, begins right after one.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "kernels.h"

#define ROOM_BYTES 65536 /* a whole number of pages on any machine */
#define SOURCES_MAX 32
#define AT_START 64

static uint8_t *fenced_room(void)
{
    uint8_t *fence = mmap(NULL, 3 * ROOM_BYTES, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

    if (fence == MAP_FAILED || mprotect(fence + ROOM_BYTES, ROOM_BYTES, PROT_READ | PROT_WRITE))
        exit(2);
    return fence + ROOM_BYTES;
}

static void read_exactly(uint8_t *buffer, size_t length)
{
    if (fread(buffer, 1, length, stdin) != length)
        exit(3);
}

int main(void)
{
    const struct parity_kernel *kernels = parity_init();
    uint8_t *rooms[2 + SOURCES_MAX], rows[2][SOURCES_MAX];
    const uint8_t *sources[SOURCES_MAX];
    uint32_t header[4];

    for (size_t i = 0; i < 2 + SOURCES_MAX; i++)
        rooms[i] = fenced_room();
    for (const struct parity_kernel *kernel = kernels; kernel->name; kernel++)
        printf("%s ", kernel->name);
    printf("\n");
    while (fread(header, sizeof header, 1, stdin)) {
        struct parity_job job = {
            .outputs = header[0], .count = header[1], .length = header[2], .sources = sources};
        size_t start = header[3] == AT_START ? 0 : ROOM_BYTES - job.length - header[3];

        for (size_t k = 0; k < job.outputs; k++) {
            read_exactly(rows[k], job.count);
            job.coefficients[k] = rows[k];
            job.out[k] = rooms[k] + start;
        }
        for (size_t i = 0; i < job.count; i++) {
            read_exactly(rooms[2 + i] + start, job.length);
            sources[i] = rooms[2 + i] + start;
        }
        for (const struct parity_kernel *kernel = kernels; kernel->name; kernel++) {
            for (size_t k = 0; k < job.outputs; k++)
                memset(job.out[k], 0xa5, job.length);
            kernel->run(&job);
            for (size_t k = 0; k < job.outputs; k++)
                fwrite(job.out[k], 1, job.length, stdout);
        }
    }
    return 0;
}
