// CUDA kernels on packed genotypes. With 2 BITS, as in a PLINK .bed file, codes 0 to 3 mean 2,
// missing, 1 and 0 copies. With 8, a code is a dosage times 127, and 255 is missing.
//
// No headers, so that NVRTC needs no toolkit. On the device, rows are padded to whole tiles of 512
// samples, so loads are wide and aligned, and need no bounds check. Variants are given as lists of
// row numbers. Kernels that sum over samples also split them, `run` tiles to a block, so that few
// variants still fill a GPU; each split has its own slice of the output. Offsets are 64-bit.

constexpr int TILE_SAMPLES = 512;
constexpr unsigned LOW_BITS = 0x55555555u, HIGH_OF_BYTES = 0x80808080u;

struct alignas(16) Words { unsigned at[4]; };

// Products are made in integers. A real vector comes as 16-bit *limbs*, with a scale for each tile.
// This holds four entries of a limb, as their high and their low bytes, both signed.
struct alignas(8) Four { int high, low; };

// The sums for those two bytes. A tile adds up to 512 * 128 * 32,639, which is just below 2^31.
struct Sum {
    int high, low;
    __device__ void add(int bytes, Four limb) {
        high = __dp4a(bytes, limb.high, high);
        low = __dp4a(bytes, limb.low, low);
    }
    __device__ double value() const { return 256 * high + low; }
};

// A word's *scores*, which are linear in the copies, and a mark on each missing call. Hard calls
// score 2 - copies, with 1 for missing, and are marked by 1. Dosages score their code less 128, and
// are marked by -128.
struct Scored { unsigned scores, gaps; };

template <int BITS>
__device__ inline Scored scored(unsigned word) {
    if (BITS == 8) return {word ^ HIGH_OF_BYTES, ((word & ~HIGH_OF_BYTES) + 0x01010101u) & word & HIGH_OF_BYTES};
    const unsigned high = word >> 1 & LOW_BITS;
    return {word - high, word & ~high & LOW_BITS};
}

// The k-th field of each of a word's bytes, as four bytes.
template <int BITS>
__device__ inline int plane(unsigned word, int k) {
    return int(BITS == 8 ? word : word >> 2 * k & 0x03030303u);
}

constexpr int PRODUCT_THREADS = 128;
constexpr int VARIANTS_PER_THREAD = 2;

// out[split, v, l] = that split's sum of (score + worths[v] * mark) * limb l.
//
// limbs: (bundles * LIMBS, tiles, TILE_SAMPLES / 4), in the order of a row's words and planes, and
// 0 beyond the last sample. scales: (bundles * LIMBS, tiles). A thread owns whole variants, so all
// threads read the same limbs, which shared memory broadcasts.
// Grid: splits x blocks of PRODUCT_THREADS * VARIANTS_PER_THREAD variants x bundles. Blocks that
// read the same rows are neighbours, so that they meet in the cache.
template <int LIMBS, int BITS>
__global__ void __launch_bounds__(PRODUCT_THREADS)
products(const Words* __restrict__ bed, long long tiles, long long run,
         const long long* __restrict__ variants, long long count, long long bundles,
         const Four* __restrict__ limbs, const double* __restrict__ scales,
         const double* __restrict__ worths, double* __restrict__ out) {
    constexpr int PER_BLOCK = PRODUCT_THREADS * VARIANTS_PER_THREAD, FOURS = TILE_SAMPLES / 4;
    constexpr int PIECES = TILE_SAMPLES * BITS / 128, PLANES = 8 / BITS;  // a piece is 16 bytes
    __shared__ Four tile[FOURS][LIMBS];
    const long long across = (count + PER_BLOCK - 1) / PER_BLOCK, block = blockIdx.x / bundles;
    const long long top = blockIdx.x % bundles * LIMBS, split = block / across;
    const long long first = block % across * PER_BLOCK + threadIdx.x;
    const long long end = (split + 1) * run < tiles ? (split + 1) * run : tiles;

    const Words* rows[VARIANTS_PER_THREAD];
    double worth[VARIANTS_PER_THREAD], totals[VARIANTS_PER_THREAD][LIMBS] = {};
#pragma unroll
    for (int v = 0; v < VARIANTS_PER_THREAD; ++v) {
        const long long own = first + v * PRODUCT_THREADS, place = own < count ? own : count - 1;
        rows[v] = bed + variants[place] * tiles * PIECES;
        worth[v] = worths[place];
    }

    for (long long t = split * run; t < end; ++t) {
#pragma unroll
        for (int l = 0; l < LIMBS; ++l) {
            tile[threadIdx.x][l] = limbs[((top + l) * tiles + t) * FOURS + threadIdx.x];
        }
        __syncthreads();
        Sum sums[VARIANTS_PER_THREAD][LIMBS] = {}, lost[VARIANTS_PER_THREAD][LIMBS] = {};
#pragma unroll 1
        for (int piece = 0; piece < PIECES; ++piece) {
            Scored calls[VARIANTS_PER_THREAD][4];
            unsigned any_gap = 0;
#pragma unroll
            for (int v = 0; v < VARIANTS_PER_THREAD; ++v) {
                const Words words = rows[v][t * PIECES + piece];
#pragma unroll
                for (int w = 0; w < 4; ++w) {
                    calls[v][w] = scored<BITS>(words.at[w]);
                    any_gap |= calls[v][w].gaps;
                }
            }
#pragma unroll
            for (int i = 0; i < 4 * PLANES * LIMBS * VARIANTS_PER_THREAD; ++i) {
                const int v = i % VARIANTS_PER_THREAD, l = i / VARIANTS_PER_THREAD % LIMBS;
                const int four = i / VARIANTS_PER_THREAD / LIMBS;
                sums[v][l].add(plane<BITS>(calls[v][four / PLANES].scores, four % PLANES),
                               tile[4 * PLANES * piece + four][l]);
            }
            if (!any_gap) continue;
#pragma unroll 1
            for (int k = 0; k < PLANES; ++k) {
#pragma unroll
                for (int i = 0; i < 4 * LIMBS * VARIANTS_PER_THREAD; ++i) {
                    const int v = i % VARIANTS_PER_THREAD, l = i / VARIANTS_PER_THREAD % LIMBS;
                    const int w = i / VARIANTS_PER_THREAD / LIMBS;
                    lost[v][l].add(plane<BITS>(calls[v][w].gaps, k), tile[PLANES * (4 * piece + w) + k][l]);
                }
            }
        }
#pragma unroll
        for (int i = 0; i < VARIANTS_PER_THREAD * LIMBS; ++i) {
            const int v = i / LIMBS, l = i % LIMBS;
            const double sum = sums[v][l].value() + worth[v] * lost[v][l].value();
            totals[v][l] += scales[(top + l) * tiles + t] * sum;
        }
        __syncthreads();  // the tile is free again
    }

#pragma unroll
    for (int i = 0; i < VARIANTS_PER_THREAD * LIMBS; ++i) {
        const long long own = first + i / LIMBS * PRODUCT_THREADS;
        if (own < count) {
            out[(split * count + own) * bundles * LIMBS + top + i % LIMBS] = totals[i / LIMBS][i % LIMBS];
        }
    }
}
static_assert(PRODUCT_THREADS == TILE_SAMPLES / 4, "each thread loads one Four of a limb");

constexpr int COMBINE_THREADS = 128;
constexpr int TILE_VARIANTS = 256;  // half as many as samples, since scores and marks share a sum

// out[split, l, i] = that split's sum, for sample i, of score * limb l + mark * its second part.
//
// variants: a multiple of 4 of them. limbs: (bundles * LIMBS, tiles of variants, TILE_VARIANTS / 4,
// 2 parts). Here it is the variants that are split, `run` tiles to a block. A thread owns one word
// of every row, so a warp's loads lie side by side, and all its threads read the same limbs.
// Grid: splits x blocks of COMBINE_THREADS words x bundles.
template <int LIMBS, int BITS>
__global__ void __launch_bounds__(COMBINE_THREADS)
combinations(const unsigned* __restrict__ bed, long long tiles, long long run,
             const long long* __restrict__ variants, long long count, long long bundles,
             const Four* __restrict__ limbs, const double* __restrict__ scales,
             double* __restrict__ out) {
    constexpr int PER_WORD = 32 / BITS, PLANES = 8 / BITS, FOURS = TILE_VARIANTS / 4;
    const long long words = tiles * (TILE_SAMPLES / PER_WORD), block = blockIdx.x / bundles;
    const long long along = (words + COMBINE_THREADS - 1) / COMBINE_THREADS, split = block / along;
    const long long word = block % along * COMBINE_THREADS + threadIdx.x;
    const long long top = blockIdx.x % bundles * LIMBS, all = (count + TILE_VARIANTS - 1) / TILE_VARIANTS;
    const long long end = (split + 1) * run < all ? (split + 1) * run : all;
    if (word >= words) return;

    double totals[LIMBS][PER_WORD] = {};
    for (long long t = split * run; t < end; ++t) {
        Sum sums[LIMBS][PER_WORD] = {};
#pragma unroll 1
        for (long long four = t * FOURS; four < (t + 1) * FOURS && 4 * four < count; ++four) {
            unsigned own[4];
#pragma unroll
            for (int v = 0; v < 4; ++v) own[v] = bed[variants[4 * four + v] * words + word];
            // Transposed, so that each word has one byte of all four variants.
            const unsigned a = __byte_perm(own[0], own[1], 0x5140), b = __byte_perm(own[2], own[3], 0x5140);
            const unsigned c = __byte_perm(own[0], own[1], 0x7362), d = __byte_perm(own[2], own[3], 0x7362);
            const Scored calls[4] = {
                scored<BITS>(__byte_perm(a, b, 0x5410)), scored<BITS>(__byte_perm(a, b, 0x7632)),
                scored<BITS>(__byte_perm(c, d, 0x5410)), scored<BITS>(__byte_perm(c, d, 0x7632))};
            const Four* parts = limbs + 2 * (top * all * FOURS + four);
#pragma unroll
            for (int i = 0; i < LIMBS * PER_WORD; ++i) {
                const int l = i / PER_WORD, s = i % PER_WORD;
                sums[l][s].add(plane<BITS>(calls[s / PLANES].scores, s % PLANES), parts[2 * l * all * FOURS]);
            }
            if (!(calls[0].gaps | calls[1].gaps | calls[2].gaps | calls[3].gaps)) continue;
#pragma unroll
            for (int i = 0; i < LIMBS * PER_WORD; ++i) {
                const int l = i / PER_WORD, s = i % PER_WORD;
                sums[l][s].add(plane<BITS>(calls[s / PLANES].gaps, s % PLANES), parts[2 * l * all * FOURS + 1]);
            }
        }
#pragma unroll
        for (int i = 0; i < LIMBS * PER_WORD; ++i) {
            const int l = i / PER_WORD, s = i % PER_WORD;
            totals[l][s] += scales[(top + l) * all + t] * sums[l][s].value();
        }
    }
#pragma unroll
    for (int i = 0; i < LIMBS * PER_WORD; ++i) {
        const long long row = split * bundles * LIMBS + top + i / PER_WORD;
        out[(row * words + word) * PER_WORD + i % PER_WORD] = totals[i / PER_WORD][i % PER_WORD];
    }
}

constexpr int SIDE = 16;  // a block counts SIDE x SIDE pairs of variants
static_assert(32 * SIDE == TILE_SAMPLES, "each thread loads eight bytes of a tile");

// For a pair (a, b) of hard calls, with s = g - 1 and o = 1 where a call is observed and both 0
// elsewhere: the sums of s_a s_b, s_a o_b, o_a o_b and o_a s_b.
struct Tally { int ss, so, oo, os; };

// Those of thread (i, j), over some tiles. `rows` are the block's i-th variant down and its i-th
// across. `mask` is a row with code 01 for the samples to count.
template <bool WITH_OS>
__device__ inline Tally tally(const unsigned long long* __restrict__ bed, long long tiles,
                              long long start, long long end, const long long (&rows)[2],
                              const unsigned long long* __restrict__ mask, bool wanted) {
    // One bit a sample, for the block's rows and its columns. The odd width spreads the banks.
    __shared__ unsigned nonzero[2][SIDE][SIDE + 1];
    __shared__ unsigned negative[2][SIDE][SIDE + 1];
    __shared__ unsigned observed[2][SIDE][SIDE + 1];
    const int i = threadIdx.x / SIDE, j = threadIdx.x % SIDE;

    int ss = 0, so = 0, oo = 0, os = 0;
    for (long long t = start; t < end; ++t) {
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
            if (WITH_OS) {
                const unsigned mirrored = observed[0][i][w] & nonzero[1][j][w];
                os += __popc(mirrored) - 2 * __popc(mirrored & negative[1][j][w]);
            }
        }
        __syncthreads();
    }
    return {ss, so, oo, os};
}

// out: (splits, groups, 3, size, size), the first three of those sums within each group.
//
// variants: (groups, size). Grid: splits x groups x blocks of SIDE x SIDE pairs.
__global__ void counts(const unsigned long long* __restrict__ bed, long long tiles, long long run,
                       const long long* __restrict__ variants, long long groups, int size,
                       const unsigned long long* __restrict__ mask, int* __restrict__ out) {
    const int wide = (size + SIDE - 1) / SIDE, square = blockIdx.x % (wide * wide);
    const long long slice = blockIdx.x / (wide * wide), split = slice / groups;
    const long long* own = variants + slice % groups * size;
    const int i = threadIdx.x / SIDE, down = square / wide * SIDE + i, left = square % wide * SIDE;
    const int across = left + threadIdx.x % SIDE;
    const long long end = (split + 1) * run < tiles ? (split + 1) * run : tiles;
    const long long rows[2] = {own[down < size ? down : size - 1], own[left + i < size ? left + i : size - 1]};
    const bool wanted = down < size && across < size;
    const Tally sums = tally<false>(bed, tiles, split * run, end, rows, mask, wanted);
    if (wanted) {
        const long long area = (long long)size * size;
        int* cell = out + 3 * slice * area + (long long)down * size + across;
        cell[0] = sums.ss;
        cell[area] = sums.so;
        cell[2 * area] = sums.oo;
    }
}

// out: (splits, squares, SIDE, SIDE), the sums of (s_a - centre_a o_a) (s_b - centre_b o_b).
//
// variants and centres: (squares, 2, SIDE), those down and those across. Grid: splits x squares.
__global__ void crosses(const unsigned long long* __restrict__ bed, long long tiles, long long run,
                        const long long* __restrict__ variants, long long squares,
                        const double* __restrict__ centres,
                        const unsigned long long* __restrict__ mask, double* __restrict__ out) {
    const long long split = blockIdx.x / squares, first = blockIdx.x % squares * 2 * SIDE;
    const int i = threadIdx.x / SIDE, j = threadIdx.x % SIDE;
    const long long end = (split + 1) * run < tiles ? (split + 1) * run : tiles;
    const long long rows[2] = {variants[first + i], variants[first + SIDE + i]};
    const Tally sums = tally<true>(bed, tiles, split * run, end, rows, mask, true);
    // As `counts.centred_product`: the whole parts go first, which is exact.
    const double a = centres[first + i], b = centres[first + SIDE + j];
    const int whole_a = (a > 0.5) - (a < -0.5), whole_b = (b > 0.5) - (b < -0.5);
    const int to = sums.so - whole_a * sums.oo, ot = sums.os - whole_b * sums.oo;
    const int tt = sums.ss - whole_a * sums.os - whole_b * to;
    out[(long long)blockIdx.x * SIDE * SIDE + threadIdx.x] =
        tt - (b - whole_b) * to - (a - whole_a) * (ot - (b - whole_b) * sums.oo);
}

template <int BITS>
__device__ inline unsigned code_of(const unsigned* row, unsigned sample) {
    return row[sample / (32 / BITS)] >> (sample % (32 / BITS) * BITS) & ((1 << BITS) - 1);
}

constexpr int DECODE_THREADS = 256;
constexpr int DECODE_STEPS = 16;

// out[g, i, k] = scales[i] times the call of sample samples[i] less centres[v], or times fills[v]
// where it is missing, for the variant v = g * width + k. So a width of 1 gives a row for each
// variant, and a group's own width gives that group's transpose.
//
// It writes 32 times what it reads, so it is the writes that are kept side by side.
// Grid: groups x blocks of DECODE_THREADS * DECODE_STEPS entries. A group has under 2^31 entries.
template <int BITS>
__global__ void decode(const unsigned* __restrict__ bed, long long tiles,
                       const long long* __restrict__ variants, const long long* __restrict__ samples,
                       long long length, int width, const double* __restrict__ scales,
                       const double* __restrict__ fills, const double* __restrict__ centres,
                       double* __restrict__ out) {
    constexpr int PER_BLOCK = DECODE_THREADS * DECODE_STEPS, PER_WORD = 32 / BITS;
    const long long entries = length * width, along = (entries + PER_BLOCK - 1) / PER_BLOCK;
    const long long group = blockIdx.x / along;
    unsigned entry = blockIdx.x % along * PER_BLOCK + threadIdx.x;
    for (int step = 0; step < DECODE_STEPS && entry < entries; ++step, entry += DECODE_THREADS) {
        const unsigned i = entry / width;
        const long long v = group * width + (entry - i * width);
        const unsigned* row = bed + variants[v] * tiles * (TILE_SAMPLES / PER_WORD);
        const unsigned code = code_of<BITS>(row, unsigned(samples[i]));
        const double copies = BITS == 8 ? code * (1.0 / 127) : code == 0 ? 2 : code == 2;
        const double value = code == (BITS == 8 ? 255 : 1) ? fills[v] : copies - centres[v];
        out[group * entries + entry] = scales[i] * value;
    }
}

// out: (rows, words), every row of `bed` with only its `samples`, and code 0 after the last.
//
// Grid: rows x blocks of DECODE_THREADS words.
template <int BITS>
__global__ void repack(const unsigned* __restrict__ bed, long long tiles,
                       const long long* __restrict__ samples, long long length, long long words,
                       unsigned* __restrict__ out) {
    constexpr int PER_WORD = 32 / BITS;
    const long long along = (words + DECODE_THREADS - 1) / DECODE_THREADS, v = blockIdx.x / along;
    const long long word = blockIdx.x % along * DECODE_THREADS + threadIdx.x;
    if (word >= words) return;
    const unsigned* row = bed + v * tiles * (TILE_SAMPLES / PER_WORD);
    unsigned codes = 0;
    for (int k = 0; k < PER_WORD && word * PER_WORD + k < length; ++k) {
        codes |= code_of<BITS>(row, unsigned(samples[word * PER_WORD + k])) << k * BITS;
    }
    out[v * words + word] = codes;
}
