/* reference.py has the algebra. A value's bit 31 is the coefficient of x^0, and bit 0 of x^31. */
#include "crc32c.h"

#include <string.h>

#define POLYNOMIAL 0x82F63B78u
#define LANE_BYTES 1024 /* a block is summed as four lanes at once, to hide the latency */

static uint32_t after_bytes[8][256]; /* [n][b]: the sum of byte b with n zero bytes behind it */
static uint32_t after_lane[4][256];  /* [n][b]: what byte n of a sum becomes, a lane later */

static uint32_t times_x_to(uint32_t value, unsigned power)
{
    while (power--)
        value = (value >> 1) ^ (value & 1 ? POLYNOMIAL : 0);
    return value;
}

static inline uint64_t word_at(const uint8_t *data)
{
    uint64_t word;

    memcpy(&word, data, sizeof word);
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    word = __builtin_bswap64(word);
#endif
    return word;
}

static inline uint32_t skip_lane(uint32_t sum)
{
    return after_lane[0][sum & 255] ^ after_lane[1][sum >> 8 & 255] ^
           after_lane[2][sum >> 16 & 255] ^ after_lane[3][sum >> 24];
}

static inline uint32_t portable_word(uint32_t sum, uint64_t word)
{
    uint32_t result = 0;

    word ^= sum;
    for (int i = 0; i < 8; i++)
        result ^= after_bytes[7 - i][word >> 8 * i & 255];
    return result;
}

/* Defines a kernel, given a way to take 8 more bytes into a sum. */
#define KERNEL(name, target, add_word)                                                             \
    target static uint32_t name(const uint8_t *data, size_t length)                                \
    {                                                                                              \
        uint32_t sum = 0;                                                                          \
                                                                                                   \
        for (; length >= 4 * LANE_BYTES; data += 4 * LANE_BYTES, length -= 4 * LANE_BYTES) {       \
            uint32_t second = 0, third = 0, fourth = 0;                                            \
                                                                                                   \
            for (const uint8_t *at = data; at < data + LANE_BYTES; at += 8) {                      \
                sum = (uint32_t)add_word(sum, word_at(at));                                        \
                second = (uint32_t)add_word(second, word_at(at + LANE_BYTES));                     \
                third = (uint32_t)add_word(third, word_at(at + 2 * LANE_BYTES));                   \
                fourth = (uint32_t)add_word(fourth, word_at(at + 3 * LANE_BYTES));                 \
            }                                                                                      \
            sum = skip_lane(skip_lane(skip_lane(sum) ^ second) ^ third) ^ fourth;                  \
        }                                                                                          \
        for (; length >= 8; data += 8, length -= 8)                                                \
            sum = (uint32_t)add_word(sum, word_at(data));                                          \
        while (length--)                                                                           \
            sum = (sum >> 8) ^ after_bytes[0][(sum ^ *data++) & 255];                              \
        return sum;                                                                                \
    }

KERNEL(portable, , portable_word)

#if defined(__x86_64__)
#include <immintrin.h>

KERNEL(sse42, __attribute__((target("sse4.2"))), _mm_crc32_u64)

#define FOLDING __attribute__((target("sse4.2,avx512f,vpclmulqdq")))

static uint64_t fold_64_bytes[2], fold_256_bytes[2];

/* Moving 16 bytes ahead by some distance multiplies each half by a power of x. The products
 * fit in 16 bytes again, so they can be added to the data that lies there. */
static void find_fold(uint64_t factors[2], unsigned distance_bytes)
{
    factors[0] = times_x_to(1u << 31, 8 * distance_bytes + 31);
    factors[1] = times_x_to(1u << 31, 8 * distance_bytes - 33);
}

FOLDING static inline __m512i fold(__m512i earlier, const uint64_t factors[2], __m512i later)
{
    __m512i by = _mm512_broadcast_i32x4(_mm_loadu_si128((const __m128i *)factors));

    return _mm512_ternarylogic_epi64(_mm512_clmulepi64_epi128(earlier, by, 0x00),
                                     _mm512_clmulepi64_epi128(earlier, by, 0x11), later, 0x96);
}

FOLDING static uint32_t avx512(const uint8_t *data, size_t length)
{
    __m512i sums[4];
    uint64_t words[8], sum = 0;

    if (!length || length % 256)
        return sse42(data, length);
    for (int i = 0; i < 4; i++)
        sums[i] = _mm512_loadu_si512(data + 64 * i);
    for (size_t at = 256; at < length; at += 256)
        for (int i = 0; i < 4; i++)
            sums[i] = fold(sums[i], fold_256_bytes, _mm512_loadu_si512(data + at + 64 * i));
    for (int i = 1; i < 4; i++)
        sums[i] = fold(sums[i - 1], fold_64_bytes, sums[i]);
    _mm512_storeu_si512(words, sums[3]);
    for (int i = 0; i < 8; i++)
        sum = _mm_crc32_u64(sum, words[i]);
    return (uint32_t)sum;
}
#elif defined(__aarch64__)
#include <arm_acle.h>
#include <sys/auxv.h>

KERNEL(armv8, __attribute__((target("+crc"))), __crc32cd)
#endif

const struct crc32c_kernel *crc32c_init(void)
{
    static struct crc32c_kernel kernels[4];
    size_t count = 0;

    for (unsigned n = 0; n < 8; n++)
        for (uint32_t byte = 0; byte < 256; byte++)
            after_bytes[n][byte] = times_x_to(byte, 8 * (n + 1));
    for (unsigned n = 0; n < 4; n++)
        for (uint32_t byte = 1; byte < 256; byte++) {
            uint32_t lowest_bit = byte & -byte;

            after_lane[n][byte] = byte == lowest_bit
                                      ? times_x_to(byte << 8 * n, 8 * LANE_BYTES)
                                      : after_lane[n][lowest_bit] ^ after_lane[n][byte ^ lowest_bit];
        }
#if defined(__x86_64__)
    find_fold(fold_64_bytes, 64);
    find_fold(fold_256_bytes, 256);
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("vpclmulqdq"))
        kernels[count++] = (struct crc32c_kernel){"avx512", avx512};
    if (__builtin_cpu_supports("sse4.2"))
        kernels[count++] = (struct crc32c_kernel){"sse4.2", sse42};
#elif defined(__aarch64__)
    if (getauxval(AT_HWCAP) & HWCAP_CRC32)
        kernels[count++] = (struct crc32c_kernel){"armv8", armv8};
#endif
    kernels[count] = (struct crc32c_kernel){"portable", portable};
    return kernels;
}
