/* The loop of a kernel. kernels.c includes this once for each instruction set, with:
 *
 *   KERNEL(name)     a name of this kernel's own
 *   TARGET           the attribute that enables its instructions
 *   VECTOR           its vector of bytes
 *   KERNEL(times)    a function from a vector and a coefficient to their product
 *
 * Sums stay in registers while the sources go by, so each source is read once and each
 * output is written once and never read.
 */

/* Compute `vectors` vectors of each output at offset `at`. The last three arguments are
 * constants at every call, so the compiler drops what they rule out. */
TARGET INLINE void KERNEL(block)(const struct parity_job *job, size_t at, int vectors,
                                 bool first_is_xor, bool pair)
{
    VECTOR first[UNROLL] = {0}, second[UNROLL] = {0};

    for (size_t i = 0; i < job->count; i++) {
        const uint8_t *source = job->sources[i] + at;
        uint8_t first_factor = first_is_xor ? 1 : job->coefficients[0][i];
        uint8_t second_factor = pair ? job->coefficients[1][i] : 0;
        VECTOR data[UNROLL];

        EACH(v, vectors) memcpy(&data[v], source + v * sizeof(VECTOR), sizeof(VECTOR));
        if (first_factor == 1) {
            EACH(v, vectors) first[v] ^= data[v];
        } else {
            EACH(v, vectors) first[v] ^= KERNEL(times)(data[v], first_factor);
        }
        if (pair && second_factor == 1) {
            EACH(v, vectors) second[v] ^= data[v];
        } else if (pair) {
            EACH(v, vectors) second[v] ^= KERNEL(times)(data[v], second_factor);
        }
    }
    EACH(v, vectors) memcpy(job->out[0] + at + v * sizeof(VECTOR), &first[v], sizeof(VECTOR));
    if (pair) {
        EACH(v, vectors) memcpy(job->out[1] + at + v * sizeof(VECTOR), &second[v], sizeof(VECTOR));
    }
}

/* Outputs overlap no source, so computing a byte twice is harmless. That lets one vector at
 * each end take up the slack, and the stores between them be aligned. */
TARGET INLINE void KERNEL(sweep)(const struct parity_job *job, bool first_is_xor, bool pair)
{
    const size_t width = sizeof(VECTOR);
    size_t at = -(uintptr_t)job->out[0] % width;

    if (at)
        KERNEL(block)(job, 0, 1, first_is_xor, pair);
    for (; at + UNROLL * width <= job->length; at += UNROLL * width)
        KERNEL(block)(job, at, UNROLL, first_is_xor, pair);
    for (; at + width <= job->length; at += width)
        KERNEL(block)(job, at, 1, first_is_xor, pair);
    if (at < job->length)
        KERNEL(block)(job, job->length - width, 1, first_is_xor, pair);
}

TARGET static void KERNEL(run)(const struct parity_job *shared)
{
    /* A private copy, which the stores cannot alias, can stay in registers. */
    const struct parity_job job = *shared;
    bool first_is_xor = all_ones(job.coefficients[0], job.count);

    if (job.length < sizeof(VECTOR))
        run_bytewise(shared);
    else if (job.outputs == 1 && first_is_xor)
        KERNEL(sweep)(&job, true, false);
    else if (job.outputs == 1)
        KERNEL(sweep)(&job, false, false);
    else if (first_is_xor)
        KERNEL(sweep)(&job, true, true);
    else
        KERNEL(sweep)(&job, false, true);
}

#undef KERNEL
#undef TARGET
#undef VECTOR
