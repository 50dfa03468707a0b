/* The kernels differ only in how they multiply a vector by a constant c of GF(256).
 *
 * That product is linear over GF(2), which gives three ways to compute it:
 *
 *   by bits     c * x is the XOR of x * 2^k for each bit k of c, and doubling is a shift
 *               that folds the carry back in as 0x1d.
 *   by nibbles  c * x = c * (x & 0x0f) ^ c * (x & 0xf0): two look-ups in tables of sixteen
 *               bytes, which is what a byte shuffle does.
 *   by matrix   c * x is an 8 by 8 bit matrix applied to x, which is GFNI's affine
 *               instruction. (Its multiply instruction is tied to another polynomial.)
 */
#include "kernels.h"

#include <string.h>

#if defined(__x86_64__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define POLYNOMIAL_LOW 0x1d
#define KERNELS_MAX 5
#define UNROLL 4
#define INLINE static inline __attribute__((always_inline))
#define EACH(v, count) _Pragma("GCC unroll 4") for (int v = 0; v < (count); v++)

typedef uint8_t bytes16 __attribute__((vector_size(16)));
typedef int8_t signed16 __attribute__((vector_size(16)));

static struct {
    bytes16 low, high;
} nibble_products[256];

static uint64_t matrices[256];

static uint8_t multiply(uint8_t x, uint8_t c)
{
    uint8_t product = 0;

    for (; c; c >>= 1) {
        if (c & 1)
            product ^= x;
        x = (uint8_t)(x << 1) ^ (x & 0x80 ? POLYNOMIAL_LOW : 0);
    }
    return product;
}

/* Byte 7 - i of the matrix selects the bits of x whose XOR is bit i of the product. */
static uint64_t matrix_of(uint8_t c)
{
    uint64_t matrix = 0;

    for (int from = 0; from < 8; from++) {
        uint64_t column = multiply((uint8_t)(1 << from), c);

        for (int to = 0; to < 8; to++)
            matrix |= (column >> to & 1) << (8 * (7 - to) + from);
    }
    return matrix;
}

static bool all_ones(const uint8_t *coefficients, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (coefficients[i] != 1)
            return false;
    return true;
}

/* For buffers that are shorter than a vector. */
static void run_bytewise(const struct parity_job *job)
{
    for (size_t k = 0; k < job->outputs; k++) {
        for (size_t at = 0; at < job->length; at++) {
            uint8_t sum = 0;

            for (size_t i = 0; i < job->count; i++) {
                uint8_t c = job->coefficients[k][i], x = job->sources[i][at];

                sum ^= nibble_products[c].low[x & 15] ^ nibble_products[c].high[x >> 4];
            }
            job->out[k][at] = sum;
        }
    }
}

#define KERNEL(name) portable_##name
#define TARGET
#define VECTOR bytes16
INLINE VECTOR KERNEL(times)(VECTOR x, uint8_t c)
{
    VECTOR product = {0};

    for (;;) {
        if (c & 1)
            product ^= x;
        if (!(c >>= 1))
            return product;
        x = (x + x) ^ ((VECTOR)((signed16)x < 0) & POLYNOMIAL_LOW);
    }
}
#include "kernel_loop.h"

#if defined(__x86_64__)

typedef uint8_t bytes32 __attribute__((vector_size(32)));
typedef uint8_t bytes64 __attribute__((vector_size(64)));

#define KERNEL(name) avx2_##name
#define TARGET __attribute__((target("avx2")))
#define VECTOR bytes32
TARGET INLINE VECTOR KERNEL(times)(VECTOR x, uint8_t c)
{
    __m256i low = _mm256_broadcastsi128_si256((__m128i)nibble_products[c].low);
    __m256i high = _mm256_broadcastsi128_si256((__m128i)nibble_products[c].high);

    return (VECTOR)(_mm256_shuffle_epi8(low, (__m256i)(x & 15)) ^
                    _mm256_shuffle_epi8(high, (__m256i)(x >> 4)));
}
#include "kernel_loop.h"

#define KERNEL(name) avx512_##name
#define TARGET __attribute__((target("avx512f,avx512bw")))
#define VECTOR bytes64
TARGET INLINE VECTOR KERNEL(times)(VECTOR x, uint8_t c)
{
    __m512i low = _mm512_broadcast_i32x4((__m128i)nibble_products[c].low);
    __m512i high = _mm512_broadcast_i32x4((__m128i)nibble_products[c].high);

    return (VECTOR)(_mm512_shuffle_epi8(low, (__m512i)(x & 15)) ^
                    _mm512_shuffle_epi8(high, (__m512i)(x >> 4)));
}
#include "kernel_loop.h"

#define KERNEL(name) avx2_gfni_##name
#define TARGET __attribute__((target("avx2,gfni")))
#define VECTOR bytes32
TARGET INLINE VECTOR KERNEL(times)(VECTOR x, uint8_t c)
{
    __m256i matrix = _mm256_set1_epi64x((long long)matrices[c]);

    return (VECTOR)_mm256_gf2p8affine_epi64_epi8((__m256i)x, matrix, 0);
}
#include "kernel_loop.h"

#define KERNEL(name) avx512_gfni_##name
#define TARGET __attribute__((target("avx512f,avx512bw,gfni")))
#define VECTOR bytes64
TARGET INLINE VECTOR KERNEL(times)(VECTOR x, uint8_t c)
{
    __m512i matrix = _mm512_set1_epi64((long long)matrices[c]);

    return (VECTOR)_mm512_gf2p8affine_epi64_epi8((__m512i)x, matrix, 0);
}
#include "kernel_loop.h"

#elif defined(__aarch64__)

#define KERNEL(name) neon_##name
#define TARGET
#define VECTOR bytes16
INLINE VECTOR KERNEL(times)(VECTOR x, uint8_t c)
{
    return (VECTOR)(vqtbl1q_u8((uint8x16_t)nibble_products[c].low, (uint8x16_t)(x & 15)) ^
                    vqtbl1q_u8((uint8x16_t)nibble_products[c].high, (uint8x16_t)(x >> 4)));
}
#include "kernel_loop.h"

#endif

static void fill_tables(void)
{
    for (int c = 0; c < 256; c++) {
        matrices[c] = matrix_of((uint8_t)c);
        for (int nibble = 0; nibble < 16; nibble++) {
            nibble_products[c].low[nibble] = multiply((uint8_t)nibble, (uint8_t)c);
            nibble_products[c].high[nibble] = multiply((uint8_t)(nibble << 4), (uint8_t)c);
        }
    }
}

const struct parity_kernel *parity_init(void)
{
    static struct parity_kernel kernels[KERNELS_MAX + 1];
    struct parity_kernel *next = kernels;

    if (kernels[0].name)
        return kernels;
    fill_tables();
#if defined(__x86_64__)
    /* These also check that the operating system saves the wide registers. */
    bool avx2 = __builtin_cpu_supports("avx2"), gfni = __builtin_cpu_supports("gfni");
    bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw");

    if (avx512 && gfni)
        *next++ = (struct parity_kernel){"avx512-gfni", avx512_gfni_run};
    if (avx512)
        *next++ = (struct parity_kernel){"avx512", avx512_run};
    if (avx2 && gfni)
        *next++ = (struct parity_kernel){"avx2-gfni", avx2_gfni_run};
    if (avx2)
        *next++ = (struct parity_kernel){"avx2", avx2_run};
#elif defined(__aarch64__)
    *next++ = (struct parity_kernel){"neon", neon_run};
#endif
    *next = (struct parity_kernel){"portable", portable_run};
    return kernels;
}

/* The C library's memcmp is already vectorised for this CPU, and stops at a difference. */
bool parity_is_zero(const uint8_t *buffer, size_t length)
{
    static const uint8_t zeroes[4096] __attribute__((aligned(64)));

    for (size_t at = 0; at < length; at += sizeof zeroes) {
        size_t left = length - at;

        if (memcmp(buffer + at, zeroes, left < sizeof zeroes ? left : sizeof zeroes))
            return false;
    }
    return true;
}
