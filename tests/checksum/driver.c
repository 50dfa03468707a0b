/* Prints each kernel's name, and its sums of the first n bytes of standard input for many n. */
#include <stdio.h>

#include "crc32c.h"

int main(void)
{
    static uint8_t data[9000];
    size_t length = fread(data, 1, sizeof data, stdin);

    for (const struct crc32c_kernel *kernel = crc32c_init(); kernel->name; kernel++) {
        printf("%s", kernel->name);
        for (size_t count = 0; count < length; count += count < 300 ? 1 : 4)
            printf(" %u", kernel->run(data + 1, count));
        printf("\n");
    }
    return 0;
}
