// CUDA kernels on packed genotypes. With 2 BITS, as in a PLINK .bed file, codes 0 to 3 mean 2,
// missing, 1 and 0 copies. With 8, a code is a dosage times 127, and 255 is missing.
//
// No headers, so that NVRTC needs no toolkit. On the device, rows are padded to whole tiles of 512
// samples, so loads are wide and aligned, and need no bounds check. Variants are given as lists of
// row numbers. Kernels that sum over samples also split them, `run` tiles to a block, so that few
// variants still fill a GPU; each split has its own slice of the output. Offsets are 64-bit.

constexpr int TILE_SAMPLES = 512;

struct alignas(16) Words { unsigned at[4]; };
template <typename Real> struct alignas(16) Four { Real at[4]; };

template <int BITS, typename Real>
__device__ inline Real value_of(unsigned code, Real missing, Real centre) {
    if (BITS == 8) return code == 255 ? missing : Real(code) * Real(1.0 / 127) - centre;
    return code == 1 ? missing : (code == 0 ? Real(2) : code == 2 ? Real(1) : Real(0)) - centre;
}

constexpr int PRODUCT_THREADS = 128;
constexpr int VARIANTS_PER_THREAD = 2;

// out[split, v, r] = sum over that split's observed calls of (g - means[v]) * residual r.
//
// residuals: (RESIDUALS, tiles * TILE_SAMPLES), 0 beyond the last sample. A thread owns whole
// variants, so all threads read the same residuals, which shared memory broadcasts.
// Grid: splits x blocks of PRODUCT_THREADS * VARIANTS_PER_THREAD variants.
template <typename Real, int RESIDUALS, int BITS>
__global__ void __launch_bounds__(PRODUCT_THREADS)
products(const Words* __restrict__ bed, long long tiles, long long run,
         const long long* __restrict__ variants, long long count,
         const Four<Real>* __restrict__ residuals, const Real* __restrict__ means,
         Real* __restrict__ out) {
    constexpr int PER_BLOCK = PRODUCT_THREADS * VARIANTS_PER_THREAD, FOURS = TILE_SAMPLES / 4;
    constexpr int PIECES = TILE_SAMPLES * BITS / 128, PER_WORD = 32 / BITS;  // a piece is 16 bytes
    __shared__ Four<Real> tile[RESIDUALS][FOURS];
    // Each thread's four values for each of its variants, in a bank of its own.
    __shared__ Real table[VARIANTS_PER_THREAD][4][PRODUCT_THREADS];
    const long long across = (count + PER_BLOCK - 1) / PER_BLOCK, split = blockIdx.x / across;
    const long long first = blockIdx.x % across * PER_BLOCK + threadIdx.x;
    const long long end = (split + 1) * run < tiles ? (split + 1) * run : tiles;

    const Words* rows[VARIANTS_PER_THREAD];
    Real mean[VARIANTS_PER_THREAD];
    Real totals[VARIANTS_PER_THREAD][RESIDUALS] = {};
#pragma unroll
    for (int v = 0; v < VARIANTS_PER_THREAD; ++v) {
        const long long own = first + v * PRODUCT_THREADS, place = own < count ? own : count - 1;
        rows[v] = bed + variants[place] * tiles * PIECES;
        mean[v] = means[place];
#pragma unroll
        for (int code = 0; BITS == 2 && code < 4; ++code) {
            table[v][code][threadIdx.x] = value_of<BITS>(code, Real(0), mean[v]);
        }
    }

    for (long long t = split * run; t < end; ++t) {
#pragma unroll
        for (int r = 0; r < RESIDUALS; ++r) {
            tile[r][threadIdx.x] = residuals[(r * tiles + t) * FOURS + threadIdx.x];
        }
        __syncthreads();
        Real sums[VARIANTS_PER_THREAD][RESIDUALS] = {};  // by tile, which keeps float's digits
#pragma unroll 1
        for (int piece = 0; piece < PIECES; ++piece) {
            Words codes[VARIANTS_PER_THREAD];
#pragma unroll
            for (int v = 0; v < VARIANTS_PER_THREAD; ++v) {
                codes[v] = rows[v][t * PIECES + piece];
            }
#pragma unroll
            for (int cell = 0; cell < PER_WORD; ++cell) {
                Real values[VARIANTS_PER_THREAD][4];
#pragma unroll
                for (int i = 0; i < 4 * VARIANTS_PER_THREAD; ++i) {
                    const int v = i / 4, sample = 4 * cell + i % 4;
                    const unsigned word = codes[v].at[sample / PER_WORD];
                    const unsigned code = word >> (sample % PER_WORD * BITS) & ((1 << BITS) - 1);
                    values[v][i % 4] = BITS == 2 ? table[v][code][threadIdx.x]
                                                 : value_of<BITS>(code, Real(0), mean[v]);
                }
#pragma unroll
                for (int r = 0; r < RESIDUALS; ++r) {
                    const Four<Real> four = tile[r][PER_WORD * piece + cell];
#pragma unroll
                    for (int i = 0; i < 4 * VARIANTS_PER_THREAD; ++i) {
                        sums[i / 4][r] += values[i / 4][i % 4] * four.at[i % 4];
                    }
                }
            }
        }
#pragma unroll
        for (int i = 0; i < VARIANTS_PER_THREAD * RESIDUALS; ++i) {
            totals[i / RESIDUALS][i % RESIDUALS] += sums[i / RESIDUALS][i % RESIDUALS];
        }
        __syncthreads();  // the tile is free again
    }

#pragma unroll
    for (int i = 0; i < VARIANTS_PER_THREAD * RESIDUALS; ++i) {
        const long long own = first + i / RESIDUALS * PRODUCT_THREADS;
        if (own < count) {
            out[(split * count + own) * RESIDUALS + i % RESIDUALS] = totals[i / RESIDUALS][i % RESIDUALS];
        }
    }
}
static_assert(PRODUCT_THREADS == TILE_SAMPLES / 4, "each thread loads one Four of a residual");

constexpr int COMBINE_THREADS = 128;

// out[split, r, i] = sum over that split's variants of coef[r, v] * (g - means[v]), where sample i
// has a call.
//
// Here it is the variants that are split, `run` to a block. A thread owns one word of every row, so
// a warp's loads lie side by side, and all its threads read the same coefficients.
// Grid: splits x blocks of COMBINE_THREADS words.
template <typename Real, int VECTORS, int BITS>
__global__ void __launch_bounds__(COMBINE_THREADS)
combinations(const unsigned* __restrict__ bed, long long tiles, long long run,
             const long long* __restrict__ variants, long long count,
             const Real* __restrict__ coef, const Real* __restrict__ means,
             Real* __restrict__ out) {
    constexpr int PER_WORD = 32 / BITS;
    const long long words = tiles * (TILE_SAMPLES / PER_WORD);
    const long long along = (words + COMBINE_THREADS - 1) / COMBINE_THREADS;
    const long long split = blockIdx.x / along;
    const long long word = blockIdx.x % along * COMBINE_THREADS + threadIdx.x;
    const long long end = (split + 1) * run < count ? (split + 1) * run : count;
    if (word >= words) return;

    Real sums[VECTORS][PER_WORD] = {};
    for (long long v = split * run; v < end; ++v) {
        const unsigned codes = bed[variants[v] * words + word];
        const Real mean = means[v];
        Real own[VECTORS];
#pragma unroll
        for (int r = 0; r < VECTORS; ++r) own[r] = coef[r * count + v];
#pragma unroll
        for (int i = 0; i < PER_WORD; ++i) {
            const Real value = value_of<BITS>(codes >> i * BITS & ((1 << BITS) - 1), Real(0), mean);
#pragma unroll
            for (int r = 0; r < VECTORS; ++r) sums[r][i] += own[r] * value;
        }
    }
#pragma unroll
    for (int i = 0; i < VECTORS * PER_WORD; ++i) {
        const long long row = split * VECTORS + i / PER_WORD;
        out[(row * words + word) * PER_WORD + i % PER_WORD] = sums[i / PER_WORD][i % PER_WORD];
    }
}

constexpr int SIDE = 16;  // a block counts SIDE x SIDE pairs of variants
static_assert(32 * SIDE == TILE_SAMPLES, "each thread loads eight bytes of a tile");
constexpr unsigned LOW_BITS = 0x55555555u;

// For each pair (a, b) of a group's hard calls, with s = g - 1 and o = 1 where a call is observed
// and both 0 elsewhere: the sums of s_a s_b, s_a o_b and o_a o_b; with four SUMS, also of o_a s_b.
//
// down: (groups, height) and across: (groups, width) list the variants. mask: a row with code 01
// for the samples to count. out: (splits, groups, SUMS, height, width).
// Grid: splits x groups x blocks of SIDE x SIDE pairs, with a thread for each pair.
template <int SUMS>
__global__ void counts(const unsigned long long* __restrict__ bed, long long tiles, long long run,
                       const long long* __restrict__ down, const long long* __restrict__ across,
                       long long groups, int height, int width,
                       const unsigned long long* __restrict__ mask, int* __restrict__ out) {
    // One bit a sample, for the block's rows and its columns. The odd width spreads the banks.
    __shared__ unsigned nonzero[2][SIDE][SIDE + 1];
    __shared__ unsigned negative[2][SIDE][SIDE + 1];
    __shared__ unsigned observed[2][SIDE][SIDE + 1];
    const int wide = (width + SIDE - 1) / SIDE, squares = wide * ((height + SIDE - 1) / SIDE);
    const long long slice = blockIdx.x / squares, split = slice / groups, group = slice % groups;
    const int top = blockIdx.x % squares / wide * SIDE, left = blockIdx.x % squares % wide * SIDE;
    const int i = threadIdx.x / SIDE, j = threadIdx.x % SIDE;
    const long long end = (split + 1) * run < tiles ? (split + 1) * run : tiles;
    const long long rows[2] = {down[group * height + (top + i < height ? top + i : height - 1)],
                               across[group * width + (left + i < width ? left + i : width - 1)]};
    const bool wanted = top + i < height && left + j < width;

    int ss = 0, so = 0, oo = 0, os = 0;
    for (long long t = split * run; t < end; ++t) {
        const unsigned long long marks = mask[t * SIDE + j];
        const unsigned used = unsigned(marks) | unsigned(marks >> 32) << 1;
#pragma unroll
        for (int side = 0; side < 2; ++side) {
            const unsigned long long word = bed[(rows[side] * tiles + t) * SIDE + j];
            const unsigned x = unsigned(word), y = unsigned(word >> 32);
            const unsigned low = (x & LOW_BITS) | (y & LOW_BITS) << 1;
            const unsigned high = (x >> 1 & LOW_BITS) | (y & ~LOW_BITS);
            nonzero[side][i][j] = ~(low ^ high) & used;
            negative[side][i][j] = high;
            observed[side][i][j] = (high | ~low) & used;
        }
        __syncthreads();
        for (int w = 0; wanted && w < SIDE; ++w) {
            const unsigned both = nonzero[0][i][w] & nonzero[1][j][w];
            const unsigned seen = nonzero[0][i][w] & observed[1][j][w];
            ss += __popc(both) - 2 * __popc(both & (negative[0][i][w] ^ negative[1][j][w]));
            so += __popc(seen) - 2 * __popc(seen & negative[0][i][w]);
            oo += __popc(observed[0][i][w] & observed[1][j][w]);
            if (SUMS == 4) {
                const unsigned mirrored = observed[0][i][w] & nonzero[1][j][w];
                os += __popc(mirrored) - 2 * __popc(mirrored & negative[1][j][w]);
            }
        }
        __syncthreads();
    }

    if (wanted) {
        const long long plane = (long long)height * width;
        int* cell = out + SUMS * slice * plane + (long long)(top + i) * width + left + j;
        cell[0] = ss;
        cell[plane] = so;
        cell[2 * plane] = oo;
        if (SUMS == 4) cell[3 * plane] = os;
    }
}

constexpr int DECODE_THREADS = 256;
constexpr int DECODE_STEPS = 16;

// out[v, i] = the call of sample samples[i] less centres[v], or fills[v] where it is missing.
//
// It writes 32 times what it reads, so it is the writes that are kept side by side.
// Grid: variants x blocks of DECODE_THREADS * DECODE_STEPS samples.
template <int BITS>
__global__ void decode(const unsigned* __restrict__ bed, long long tiles,
                       const long long* __restrict__ variants, const int* __restrict__ samples,
                       long long length, const double* __restrict__ fills,
                       const double* __restrict__ centres, double* __restrict__ out) {
    constexpr int PER_BLOCK = DECODE_THREADS * DECODE_STEPS, PER_WORD = 32 / BITS;
    const long long along = (length + PER_BLOCK - 1) / PER_BLOCK, v = blockIdx.x / along;
    const unsigned* row = bed + variants[v] * tiles * (TILE_SAMPLES / PER_WORD);
    const double fill = fills[v], centre = centres[v];
    long long i = blockIdx.x % along * PER_BLOCK + threadIdx.x;
    for (int step = 0; step < DECODE_STEPS && i < length; ++step, i += DECODE_THREADS) {
        const unsigned sample = samples[i];
        const unsigned code = row[sample / PER_WORD] >> (sample % PER_WORD * BITS);
        out[v * length + i] = value_of<BITS>(code & ((1 << BITS) - 1), fill, centre);
    }
}
