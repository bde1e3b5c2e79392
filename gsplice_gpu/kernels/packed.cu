// CUDA kernels on the rows of a PLINK .bed file. Codes 0 to 3 mean 2, missing, 1 and 0 copies.
//
// No headers, so that NVRTC needs no toolkit. Rows have any length and so no alignment: they are
// read as bytes, neighbouring threads taking neighbouring bytes. Offsets are 64-bit throughout.

constexpr int WARP = 32;
constexpr int THREADS = 256;
constexpr int VARIANTS_PER_WARP = 4;
constexpr int TILE_BYTES = 128;  // of each row, between two loads of the residuals

// out[v, r] = sum over observed calls of (g - means[v]) * residual r.
//
// residuals: (RESIDUALS, 4, row_bytes), where entry (r, k, b) belongs to sample 4 b + k, and is 0
// beyond the last sample. out: (n_variants, RESIDUALS).
// Grid: one block of THREADS for every THREADS / WARP * VARIANTS_PER_WARP variants.
template <typename Real, int RESIDUALS>
__global__ void products(const unsigned char* __restrict__ bed, long long n_variants,
                         long long row_bytes, const Real* __restrict__ residuals,
                         const Real* __restrict__ means, Real* __restrict__ out) {
    __shared__ Real tile[RESIDUALS * 4][TILE_BYTES];
    const int lane = threadIdx.x % WARP;
    const long long first =
        ((long long)blockIdx.x * (THREADS / WARP) + threadIdx.x / WARP) * VARIANTS_PER_WARP;

    Real mean[VARIANTS_PER_WARP];
    Real sums[VARIANTS_PER_WARP][RESIDUALS];
#pragma unroll
    for (int v = 0; v < VARIANTS_PER_WARP; ++v) {
        mean[v] = first + v < n_variants ? means[first + v] : Real(0);
#pragma unroll
        for (int r = 0; r < RESIDUALS; ++r) sums[v][r] = 0;
    }

    for (long long start = 0; start < row_bytes; start += TILE_BYTES) {
        for (int i = threadIdx.x; i < RESIDUALS * 4 * TILE_BYTES; i += THREADS) {
            const int line = i / TILE_BYTES, byte = i % TILE_BYTES;
            const bool inside = start + byte < row_bytes;
            tile[line][byte] = inside ? residuals[line * row_bytes + start + byte] : Real(0);
        }
        __syncthreads();
        for (int byte = lane; byte < TILE_BYTES && start + byte < row_bytes; byte += WARP) {
            unsigned codes[VARIANTS_PER_WARP];
#pragma unroll
            for (int v = 0; v < VARIANTS_PER_WARP; ++v) {
                codes[v] = first + v < n_variants ? bed[(first + v) * row_bytes + start + byte] : 0;
            }
#pragma unroll
            for (int k = 0; k < 4; ++k) {
#pragma unroll
                for (int v = 0; v < VARIANTS_PER_WARP; ++v) {
                    const unsigned code = codes[v] >> (2 * k) & 3;
                    const Real copies = code == 0 ? Real(2) : code == 2 ? Real(1) : Real(0);
                    const Real value = code == 1 ? Real(0) : copies - mean[v];
#pragma unroll
                    for (int r = 0; r < RESIDUALS; ++r) sums[v][r] += value * tile[4 * r + k][byte];
                }
            }
        }
        __syncthreads();
    }

#pragma unroll
    for (int v = 0; v < VARIANTS_PER_WARP; ++v) {
#pragma unroll
        for (int r = 0; r < RESIDUALS; ++r) {
            Real sum = sums[v][r];
            for (int apart = WARP / 2; apart > 0; apart /= 2) {
                sum += __shfl_down_sync(0xffffffffu, sum, apart);
            }
            if (lane == 0 && first + v < n_variants) out[(first + v) * RESIDUALS + r] = sum;
        }
    }
}

constexpr int SIDE = 16;   // a block counts SIDE x SIDE pairs of variants
constexpr int WORDS = 16;  // of 32 samples, for each variant, between two loads
constexpr unsigned LOW_BITS = 0x55555555u;

__device__ inline unsigned word_at(const unsigned char* row, long long byte, long long row_bytes) {
    unsigned word = 0;
#pragma unroll
    for (int i = 0; i < 4; ++i) {
        if (byte + i < row_bytes) word |= (unsigned)row[byte + i] << (8 * i);
    }
    return word;
}

// For each pair (a, b) of a group's variants, with s = g - 1 and o = 1 where a call is observed
// and both 0 elsewhere: the sums of s_a s_b, s_a o_b and o_a o_b. Integers only.
//
// bed: (groups, size, row_bytes). mask: a row with code 01 for the samples to count.
// out: (groups, 3, size, size). Grid: one block of THREADS for every SIDE x SIDE pairs of a group.
__global__ void counts(const unsigned char* __restrict__ bed, int size, long long row_bytes,
                       const unsigned char* __restrict__ mask, int* __restrict__ out) {
    // One bit a sample, for the block's rows and its columns. The odd width spreads the banks.
    __shared__ unsigned nonzero[2][SIDE][WORDS + 1];
    __shared__ unsigned negative[2][SIDE][WORDS + 1];
    __shared__ unsigned observed[2][SIDE][WORDS + 1];
    const int tiles = (size + SIDE - 1) / SIDE;
    const long long group = blockIdx.x / (tiles * tiles);
    const int tile = blockIdx.x % (tiles * tiles);
    const int top = tile / tiles * SIDE, left = tile % tiles * SIDE;
    const int i = threadIdx.x / SIDE, j = threadIdx.x % SIDE;

    int ss = 0, so = 0, oo = 0;
    for (long long start = 0; start < row_bytes; start += 8 * WORDS) {
        const long long byte = start + 8 * j;
        const unsigned used =
            word_at(mask, byte, row_bytes) | word_at(mask, byte + 4, row_bytes) << 1;
#pragma unroll
        for (int side = 0; side < 2; ++side) {
            const int variant = (side == 0 ? top : left) + i;
            unsigned x = 0, y = 0;
            if (variant < size) {
                const unsigned char* row = bed + (group * size + variant) * row_bytes;
                x = word_at(row, byte, row_bytes);
                y = word_at(row, byte + 4, row_bytes);
            }
            const unsigned low = (x & LOW_BITS) | (y & LOW_BITS) << 1;
            const unsigned high = (x >> 1 & LOW_BITS) | (y & ~LOW_BITS);
            nonzero[side][i][j] = ~(low ^ high) & used;
            negative[side][i][j] = high;
            observed[side][i][j] = (high | ~low) & used;
        }
        __syncthreads();
        if (top + i < size && left + j < size) {
            for (int w = 0; w < WORDS; ++w) {
                const unsigned both = nonzero[0][i][w] & nonzero[1][j][w];
                const unsigned seen = nonzero[0][i][w] & observed[1][j][w];
                ss += __popc(both) - 2 * __popc(both & (negative[0][i][w] ^ negative[1][j][w]));
                so += __popc(seen) - 2 * __popc(seen & negative[0][i][w]);
                oo += __popc(observed[0][i][w] & observed[1][j][w]);
            }
        }
        __syncthreads();
    }

    if (top + i < size && left + j < size) {
        const long long plane = (long long)size * size;
        int* cell = out + 3 * group * plane + (long long)(top + i) * size + left + j;
        cell[0] = ss;
        cell[plane] = so;
        cell[2 * plane] = oo;
    }
}
