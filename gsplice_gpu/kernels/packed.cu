// CUDA kernels on packed genotypes. With 2 BITS, as in a PLINK .bed file, codes 0 to 3 mean 2,
// missing, 1 and 0 copies. With 8, a code is a dosage times 127, and 255 is missing.
//
// No headers, so that NVRTC needs no toolkit. On the device, rows are padded to whole tiles of 512
// samples, so loads are wide and aligned, and need no bounds check. Variants are given as lists of
// row numbers. A long sum is dealt out in turn among `splits`, so that a small result still fills a
// GPU; each split has its own slice of the output. Offsets are 64-bit.
//
// Sums are made in integers, by the tensor cores. Warps share no memory, and never wait for another.

constexpr int THREADS = 128, WARPS = THREADS / 32;
constexpr int TILE_SAMPLES = 512, TILE_VARIANTS = 256;
constexpr unsigned LOW_BITS = 0x55555555u, HIGH_OF_BYTES = 0x80808080u, WHOLE_WARP = ~0u;

struct alignas(16) Words { unsigned at[4]; };

// A warp's 32 lanes are 8 *quads* of 4 *places*.
__device__ inline int quad() { return threadIdx.x % 32 / 4; }
__device__ inline int place() { return threadIdx.x % 4; }
__device__ inline long long warp_number() { return (long long)blockIdx.x * WARPS + threadIdx.x / 32; }

template <typename T>
__device__ inline T least(T a, T b) { return a < b ? a : b; }

// A warp's product of 16 rows and 8 columns, over 32 signed bytes at a time. A lane holds it for the
// rows quad and quad + 8 in turn, and in each for the columns 2 place and 2 place + 1.
struct Sums {
    int at[4];

    // A lane gives 8 bytes of each of its two rows, and the same 8 of the column quad.
    __device__ void add(const unsigned (&rows)[4], unsigned column, unsigned column_next) {
#if __CUDA_ARCH__ >= 800
        asm("mma.sync.aligned.m16n8k32.row.col.s32.s8.s8.s32 {%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
            : "+r"(at[0]), "+r"(at[1]), "+r"(at[2]), "+r"(at[3])
            : "r"(rows[0]), "r"(rows[2]), "r"(rows[1]), "r"(rows[3]), "r"(column), "r"(column_next));
#else
        by_shuffles(rows[0], rows[2], column);
        by_shuffles(rows[1], rows[3], column_next);
#endif
    }

    __device__ void by_shuffles(int top, int bottom, int column) {
        for (int k = 0; k < 4; ++k) {
            const int rows[2] = {__shfl_sync(WHOLE_WARP, top, 4 * quad() + k), __shfl_sync(WHOLE_WARP, bottom, 4 * quad() + k)};
            for (int c = 0; c < 2; ++c) {
                const int own = __shfl_sync(WHOLE_WARP, column, 8 * place() + 4 * c + k);
                for (int r = 0; r < 2; ++r) at[2 * r + c] = __dp4a(rows[r], own, at[2 * r + c]);
            }
        }
    }

    // Where the two columns are a limb's high and low bytes. No sum here reaches 2^31.
    __device__ int of_limb(int row) const { return 256 * at[2 * row] + at[2 * row + 1]; }
};

// Genotypes are read once, and in parts of a 128-byte *line*, which is best fetched whole.
#if __CUDA_ARCH__ >= 800
#define STREAMED "ld.global.nc.L1::no_allocate.L2::128B"
__device__ inline unsigned streamed(const unsigned* from) {
    unsigned word;
    asm(STREAMED ".u32 %0, [%1];" : "=r"(word) : "l"(from));
    return word;
}
__device__ inline Words streamed(const Words* from) {
    Words own;
    asm(STREAMED ".v4.u32 {%0, %1, %2, %3}, [%4];"
        : "=r"(own.at[0]), "=r"(own.at[1]), "=r"(own.at[2]), "=r"(own.at[3]) : "l"(from));
    return own;
}
#else
template <typename T>
__device__ inline T streamed(const T* from) { return *from; }
#endif

// A call has ORIGIN + score / STEPS copies. A missing one scores MISSING, and has a MARK.
template <int BITS>
struct Coding {
    static constexpr int PLANES = 8 / BITS, PER_WORD = 32 / BITS, PER_LINE = 1024 / BITS;
    static constexpr int STEPS = BITS == 2 ? -1 : 127, MISSING = BITS == 2 ? 1 : 127, MARK = BITS == 2 ? 1 : -128;
    static constexpr double ORIGIN = BITS == 2 ? 2.0 : 128.0 / 127;
    static constexpr int ODD_SHIFT = BITS == 2 ? 2 : 0;

    __device__ static unsigned scores(unsigned word) {
        return BITS == 8 ? word ^ HIGH_OF_BYTES : word - (word >> 1 & LOW_BITS);
    }
    __device__ static unsigned marks(unsigned word) {
        return BITS == 8 ? ((word & ~HIGH_OF_BYTES) + 0x01010101u) & word & HIGH_OF_BYTES : word & ~(word >> 1) & LOW_BITS;
    }
    // The k-th score, or mark, of each of a word's bytes. An odd one is left ODD_SHIFT bits too high.
    __device__ static unsigned plane(unsigned word, bool of_marks, int k) {
        word = of_marks ? marks(word) : scores(word);
        return BITS == 8 ? word : word >> k / 2 * 4 & 0x03030303u << k % 2 * 2;
    }
    // What a mark must be multiplied by, so that a missing call scores as the mean.
    __device__ static double worth(double mean) { return ((mean - ORIGIN) * STEPS - MISSING) / MARK; }
};

// A real vector is `each` 16-bit *limbs*, with a scale for every stretch of its entries. A limb's
// high and low bytes, both signed, are two columns, and 8 columns are a *sheet*. The `count` limbs of
// all vectors lie as (stretches, sheets, LOADS, 8 columns, 4 places) Words, so that a warp's loads
// are side by side.
struct alignas(16) Scale { double unit, total; };
constexpr int LARGEST = 127 * 256 + 127;

// The first of a place's loads, which are 32 apart. Columns past the last repeat that.
template <int LOADS>
__device__ inline long long first_load(long long stretch, int count, int column, int place) {
    column = least(column, 2 * count - 1);
    return (stretch * ((count + 3) / 4) + column / 8) * LOADS * 32 + column % 8 * 4 + place;
}

// Makes the limbs and their scales, (stretches, count), from `values` (count / each, length).
//
// For `products`, with 1 of PARTS, a stretch is a line's samples, and its total is their sum. For
// `combinations` it is a tile of variants: a second part is for the marks, and the total is of the
// values times ORIGIN - `means`. A stretch that is not finite has a unit of NaN.
// Grid: a warp for each stretch of each vector.
template <int PARTS, int BITS>
__global__ void split(const double* __restrict__ values, long long length, long long stretches,
                      int count, int each, const double* __restrict__ means,
                      signed char* __restrict__ limbs, Scale* __restrict__ scales) {
    using C = Coding<BITS>;
    constexpr int STRETCH = PARTS == 1 ? C::PER_LINE : TILE_VARIANTS, OWN = STRETCH / 32;
    const long long vector = warp_number() / stretches, stretch = warp_number() % stretches;
    const int lane = threadIdx.x % 32;
    if (vector * each >= count) return;

    double left[OWN][PARTS], levels[OWN], peak = 0;
#pragma unroll
    for (int e = 0; e < OWN; ++e) {
        const long long at = stretch * STRETCH + 32 * e + lane;
        const double value = at < length ? values[vector * length + at] : 0;
        const double mean = PARTS == 2 && at < length ? means[at] : 0;
        levels[e] = PARTS == 2 ? C::ORIGIN - mean : 1;
#pragma unroll
        for (int part = 0; part < PARTS; ++part) {
            const double size = fabs(left[e][part] = part ? value * C::worth(mean) : value);
            peak = fmax(peak, size < 1e308 ? size : 1e308);
        }
    }
    for (int k = 1; k < 32; k *= 2) peak = fmax(peak, __shfl_sync(WHOLE_WARP, peak, lane ^ k));
    double unit = peak / LARGEST + 1e-280;
    if (each > 1) unit = exp2(ceil(log2(unit)));  // whole numbers then stay exact
    if (peak == 1e308) unit = sqrt(-peak);

    double factor = 1 / unit;
    for (int limb = vector * each; limb < (vector + 1) * each; ++limb) {
        double total = 0;
#pragma unroll
        for (int i = 0; i < OWN * PARTS; ++i) {
            const int e = i / PARTS, part = i % PARTS, at = 32 * e + lane, word = at / C::PER_WORD;
            // Whose it is: which of that lane's words of a column, and which byte of that word.
            const int owner = PARTS == 1 ? word / 4 % 4 : lane / 8, byte = (PARTS == 1 ? at / C::PLANES : at) % 4;
            const int four = PARTS == 1 ? (word / 16 * 4 + word % 4) * C::PLANES + at % C::PLANES : 4 * e + 2 * part + lane / 4 % 2;
            const double scaled = peak == 1e308 ? 0 : left[e][part] * factor, rounded = rint(scaled);
            const int whole = int(rounded), high = (whole + 128) >> 8;
            const long long load = first_load<STRETCH * PARTS / 64>(stretch, count, 2 * limb, owner) + four / 4 * 32;
            signed char* to = limbs + 16 * load + four % 4 * 4 + byte;
            to[0] = high, to[4 * 16] = whole - 256 * high;
            left[e][part] = scaled - rounded;
            if (!part) total += rounded * levels[e];
        }
        for (int k = 1; k < 32; k *= 2) total += __shfl_sync(WHOLE_WARP, total, lane ^ k);
        if (!lane) scales[stretch * count + limb] = {unit, unit * total};
        factor = 2.0 * LARGEST, unit /= factor;
    }
}

// What a lane of `products` reads and adds up: some rows, times a limb of each of some sheets.
template <int SHEETS, int BITS>
struct Strips {
    using C = Coding<BITS>;
    static constexpr int ROWS = SHEETS == 1 ? 2 : 4, LOADS = 2 * C::PLANES;
    const Words* rows[ROWS];
    double worths[ROWS], totals[ROWS][SHEETS], whole[SHEETS];

    // Adds a line's scores, and with 2 PARTS its marks. With 1, it declines a line that has any.
    template <int PARTS>
    __device__ bool add(long long line, const Words* __restrict__ limbs, const Scale* __restrict__ scales,
                        int count, int top) {
        Words calls[ROWS][2];
        unsigned marked = 0;
#pragma unroll
        for (int i = 0; i < 2 * ROWS; ++i) calls[i / 2][i % 2] = streamed(rows[i / 2] + 8 * line + i % 2 * 4);
        Sums sums[PARTS][ROWS / 2][SHEETS][2] = {};  // the last for the even planes, and the odd
#pragma unroll
        for (int load = 0; load < LOADS; ++load) {
            Words columns[SHEETS];
#pragma unroll
            for (int s = 0; s < SHEETS; ++s) {
                columns[s] = limbs[first_load<LOADS>(line, count, 2 * top + 8 * s + quad(), place()) + 32 * load];
            }
#pragma unroll
            for (int i = 0; i < PARTS * ROWS; ++i) {
                const int part = i / ROWS, strip = i % ROWS / 2, odd = i % 2;
                unsigned fours[4];
#pragma unroll
                for (int k = 0; k < 4; ++k) {
                    const int four = 4 * load + odd + k % 2 * 2, w = four / C::PLANES;
                    const unsigned word = calls[2 * strip + k / 2][w / 4].at[w % 4];
                    fours[k] = C::plane(word, part, four % C::PLANES);
                    marked |= C::marks(word);
                }
#pragma unroll
                for (int s = 0; s < SHEETS; ++s) sums[part][strip][s][odd].add(fours, columns[s].at[odd], columns[s].at[odd + 2]);
            }
        }
        if (PARTS == 1 && __any_sync(WHOLE_WARP, marked)) return false;
#pragma unroll
        for (int s = 0; s < SHEETS; ++s) {
            const Scale scale = scales[line * count + least(top + 4 * s + place(), count - 1)];
            whole[s] += scale.total;
#pragma unroll
            for (int i = 0; i < PARTS * ROWS; ++i) {
                const int part = i / ROWS, r = i % ROWS;
                const Sums* own = sums[part][r / 2][s];
                const int sum = own[0].of_limb(r % 2) + (own[1].of_limb(r % 2) >> C::ODD_SHIFT);
                totals[r][s] += (part ? worths[r] * scale.unit : scale.unit) * sum;
            }
        }
        return true;
    }
};

// out: (splits, each, listed, vectors), the sums of (g - mean) * limb over the observed calls.
//
// A warp takes one or two strips of 16 variants, and a *bundle* of SHEETS times 4 limbs. Each quad
// reads a line of its rows at a time.
// Grid: blocks of variants x splits x bundles. Blocks that read the same rows meet in the cache.
template <int SHEETS, int BITS>
__global__ void __launch_bounds__(THREADS, SHEETS == 1 ? 5 : SHEETS == 2 ? 3 : 2)
products(const Words* __restrict__ bed, long long tiles, int splits,
         const long long* __restrict__ variants, long long listed, const double* __restrict__ means,
         const Words* __restrict__ limbs, const Scale* __restrict__ scales, int count, int each,
         double* __restrict__ out) {
    using C = Coding<BITS>;
    constexpr int ROWS = Strips<SHEETS, BITS>::ROWS;
    const int bundles = (count + 4 * SHEETS - 1) / (4 * SHEETS), lines = tiles * BITS / 2;
    const int top = blockIdx.x % bundles * 4 * SHEETS, split = blockIdx.x / bundles % splits;
    const long long first = ((long long)(blockIdx.x / bundles / splits) * WARPS + threadIdx.x / 32) * 8 * ROWS + quad();
    if (first - quad() >= listed) return;

    Strips<SHEETS, BITS> strips = {};
#pragma unroll
    for (int r = 0; r < ROWS; ++r) {
        const long long own = least(first + 8 * r, listed - 1);
        strips.rows[r] = bed + variants[own] * lines * 8 + place();
        strips.worths[r] = C::worth(means[own]);
    }
    int line = split;  // after one missing call, others will follow
    while (line < lines && strips.template add<1>(line, limbs, scales, count, top)) line += splits;
    for (; line < lines; line += splits) strips.template add<2>(line, limbs, scales, count, top);
#pragma unroll
    for (int i = 0; i < ROWS * SHEETS; ++i) {
        const int r = i / SHEETS, s = i % SHEETS, limb = top + 4 * s + place();
        const long long own = first + 8 * r;
        if (own < listed && limb < count) {
            out[((split * each + limb % each) * listed + own) * (count / each) + limb / each] =
                strips.totals[r][s] / C::STEPS + (C::ORIGIN - means[own]) * strips.whole[s];
        }
    }
}

// out: (splits, each, vectors, places in a row), the sums of (g - mean) * limb over the variants.
//
// Here it is the tiles of variants that are split. A block reads one line of each row. A quad owns
// one word of it, and each of its places reads that from 8 of 32 variants at a step.
// Grid: splits x lines x bundles.
template <int SHEETS, int BITS>
__global__ void __launch_bounds__(THREADS, SHEETS == 1 ? 4 : 2)
combinations(const unsigned* __restrict__ bed, long long tiles, int splits,
             const long long* __restrict__ variants, long long listed,
             const Words* __restrict__ limbs, const Scale* __restrict__ scales, int count, int each,
             double* __restrict__ out) {
    using C = Coding<BITS>;
    constexpr int STEPS = TILE_VARIANTS / 32, AT_ONCE = 4;
    const int bundles = (count + 4 * SHEETS - 1) / (4 * SHEETS), lines = tiles * BITS / 2;
    const int top = blockIdx.x % bundles * 4 * SHEETS, split = blockIdx.x / bundles / lines;
    const unsigned words = 32 * lines, word = blockIdx.x / bundles % lines * 32 + threadIdx.x / 4;

    double totals[SHEETS][C::PER_WORD] = {}, whole[SHEETS] = {};
    for (long long tile = split; tile * TILE_VARIANTS < listed; tile += splits) {
        Sums sums[SHEETS][C::PER_WORD / 2] = {};
#pragma unroll 1
        for (int step = 0; step < STEPS && tile * TILE_VARIANTS + 32 * step < listed; step += AT_ONCE) {
            unsigned calls[AT_ONCE][2][4];
#pragma unroll
            for (int a = 0; a < AT_ONCE; ++a) {
                const unsigned own = variants[least(tile * TILE_VARIANTS + 32 * (step + a) + threadIdx.x % 32, listed - 1)];
#pragma unroll
                for (int v = 0; v < 8; ++v) {
                    const unsigned long long row = __shfl_sync(WHOLE_WARP, own, 8 * place() + v);
                    calls[a][v / 4][v % 4] = streamed(bed + word + row * words);
                }
            }
#pragma unroll
            for (int a = 0; a < AT_ONCE; ++a) {
                unsigned bytes[2][4], marked = 0;  // transposed: each has one byte of four variants
#pragma unroll
                for (int i = 0; i < 8; ++i) {
                    const unsigned* own = calls[a][i / 4], pair = i % 4 < 2 ? 0x5140 : 0x7362;
                    bytes[i / 4][i % 4] = __byte_perm(__byte_perm(own[0], own[1], pair), __byte_perm(own[2], own[3], pair), i % 2 ? 0x7632 : 0x5410);
                    marked |= C::marks(bytes[i / 4][i % 4]);
                }
                Words columns[SHEETS];
#pragma unroll
                for (int s = 0; s < SHEETS; ++s) {
                    columns[s] = limbs[first_load<STEPS>(tile, count, 2 * top + 8 * s + quad(), place()) + 32 * (step + a)];
                }
#pragma unroll
                for (int gaps = 0; gaps < 2; ++gaps) {
                    if (gaps && !__any_sync(WHOLE_WARP, marked)) break;
#pragma unroll
                    for (int pair = 0; pair < C::PER_WORD / 2; ++pair) {
                        unsigned fours[4];
#pragma unroll
                        for (int i = 0; i < 4; ++i) {
                            const int sample = 2 * pair + i / 2;
                            fours[i] = C::plane(bytes[i % 2][sample / C::PLANES], gaps, sample % C::PLANES);
                        }
#pragma unroll
                        for (int s = 0; s < SHEETS; ++s) sums[s][pair].add(fours, columns[s].at[2 * gaps], columns[s].at[2 * gaps + 1]);
                    }
                }
            }
        }
#pragma unroll
        for (int s = 0; s < SHEETS; ++s) {
            const Scale scale = scales[tile * count + least(top + 4 * s + place(), count - 1)];
            whole[s] += scale.total;
#pragma unroll
            for (int i = 0; i < C::PER_WORD; ++i) totals[s][i] += scale.unit * (sums[s][i / 2].of_limb(i % 2) >> i % 2 * C::ODD_SHIFT);
        }
    }
#pragma unroll
    for (int i = 0; i < SHEETS * C::PER_WORD; ++i) {
        const int s = i / C::PER_WORD, sample = i % C::PER_WORD, limb = top + 4 * s + place();
        const long long row = (long long)(split * each + limb % each) * (count / each) + limb / each;
        if (limb < count) out[(row * words + word) * C::PER_WORD + sample] = totals[s][sample] / C::STEPS + whole[s];
    }
}

constexpr int SIDE = 16;  // a warp counts a square of SIDE x SIDE pairs of variants

// For the pairs (a, b) of hard calls in a square, with s = g - 1 and o = 1 where a call is observed
// and both 0 elsewhere: the sums of s_a s_b, s_a o_b, o_a o_b and o_a s_b. A lane has 8 pairs.
struct Tally {
    Sums ss[2], so[2], oo[2], os[2];

    __device__ static int down(int pair) { return quad() + pair / 2 % 2 * 8; }
    __device__ static int across(int pair) { return 2 * place() + pair % 2 + pair / 4 * 8; }

    // `rows` are the square's variants quad and quad + 8 down, and then across. `mask` is a row with
    // code 01 for the samples to count.
    __device__ void add(const Words* __restrict__ bed, long long tiles, long long split, int splits,
                        const long long (&rows)[4], const Words* __restrict__ mask) {
        for (long long line = split; line < tiles; line += splits) {
#pragma unroll
            for (int half = 0; half < 2; ++half) {
                const long long at = 8 * line + 4 * half + place();
                const Words used = mask[at];
                Words calls[4];
#pragma unroll
                for (int r = 0; r < 4; ++r) calls[r] = bed[rows[r] * tiles * 8 + at];
#pragma unroll
                for (int i = 0; i < 8; ++i) {
                    const unsigned kept = 3 * used.at[i / 2];
                    unsigned s[2][4], o[2][4];
#pragma unroll
                    for (int k = 0; k < 8; ++k) {  // four codes pick their bytes from a table
                        const unsigned word = (calls[k / 2].at[i / 2] & kept) | (LOW_BITS & ~kept);
                        const unsigned codes = (word >> i % 2 * 2 & 0x33333333u) >> k % 2 * 16;
                        s[k / 4][k % 4] = __byte_perm(0xff000001u, 0, codes);
                        o[k / 4][k % 4] = __byte_perm(0x01010001u, 0, codes);
                    }
#pragma unroll
                    for (int c = 0; c < 2; ++c) {
                        ss[c].add(s[0], s[1][2 * c], s[1][2 * c + 1]);
                        so[c].add(s[0], o[1][2 * c], o[1][2 * c + 1]);
                        oo[c].add(o[0], o[1][2 * c], o[1][2 * c + 1]);
                        os[c].add(o[0], s[1][2 * c], s[1][2 * c + 1]);
                    }
                }
            }
        }
    }
};

// out: (splits, groups, 3, size, size), the first three of those sums within each group.
//
// variants: (groups, size). A *run* is as many groups as one square holds, or else one group.
// Grid: a warp for each of splits x runs x the squares up to the diagonal.
__global__ void __launch_bounds__(THREADS)
counts(const Words* __restrict__ bed, long long tiles, int splits,
       const long long* __restrict__ variants, long long groups, int size,
       const Words* __restrict__ mask, int* __restrict__ out) {
    const int together = size < SIDE ? SIDE / size : 1, wide = (size + SIDE - 1) / SIDE, squares = wide * (wide + 1) / 2;
    const long long runs = (groups + together - 1) / together, area = (long long)size * size;
    const long long split = warp_number() / squares / runs, first = warp_number() / squares % runs * together;
    if (split >= splits) return;
    const int length = least<long long>(together, groups - first) * size;
    int top = 0, left = warp_number() % squares;
    while (left > top) left -= ++top;
    long long rows[4];
#pragma unroll
    for (int r = 0; r < 4; ++r) {
        rows[r] = variants[first * size + least(SIDE * (r < 2 ? top : left) + quad() + r % 2 * 8, length - 1)];
    }
    Tally sums = {};
    sums.add(bed, tiles, split, splits, rows, mask);
#pragma unroll
    for (int pair = 0; pair < 8; ++pair) {
        const int down = SIDE * top + Tally::down(pair), group = down / size;
        const long long a = down - group * size, b = SIDE * left + Tally::across(pair) - group * size;
        if (down >= length || b < 0 || b > a) continue;
        int* const own = out + 3 * area * (split * groups + first + group);
        int *cell = own + a * size + b, *mirrored = own + b * size + a;
        cell[0] = mirrored[0] = sums.ss[pair / 4].at[pair % 4];
        cell[area] = sums.so[pair / 4].at[pair % 4];
        mirrored[area] = sums.os[pair / 4].at[pair % 4];
        cell[2 * area] = mirrored[2 * area] = sums.oo[pair / 4].at[pair % 4];
    }
}

// out: (splits, squares, SIDE, SIDE), the sums of (s_a - centre_a o_a) (s_b - centre_b o_b).
//
// variants and centres: (squares, 2, SIDE), those down and those across.
// Grid: a warp for each of splits x squares.
__global__ void __launch_bounds__(THREADS)
crosses(const Words* __restrict__ bed, long long tiles, int splits,
        const long long* __restrict__ variants, long long squares,
        const double* __restrict__ centres, const Words* __restrict__ mask, double* __restrict__ out) {
    const long long split = warp_number() / squares, first = warp_number() % squares * 2 * SIDE;
    if (split >= splits) return;
    long long rows[4];
#pragma unroll
    for (int r = 0; r < 4; ++r) rows[r] = variants[first + quad() + 8 * r];
    Tally sums = {};
    sums.add(bed, tiles, split, splits, rows, mask);
#pragma unroll
    for (int pair = 0; pair < 8; ++pair) {
        // As `counts.centred_product`: the whole parts go first, which is exact.
        const int i = Tally::down(pair), j = Tally::across(pair), c = pair / 4, k = pair % 4;
        const double a = centres[first + i], b = centres[first + SIDE + j];
        const int whole_a = (a > 0.5) - (a < -0.5), whole_b = (b > 0.5) - (b < -0.5), oo = sums.oo[c].at[k];
        const int to = sums.so[c].at[k] - whole_a * oo, ot = sums.os[c].at[k] - whole_b * oo;
        const int tt = sums.ss[c].at[k] - whole_a * sums.os[c].at[k] - whole_b * to;
        out[(warp_number() * SIDE + i) * SIDE + j] = tt - (b - whole_b) * to - (a - whole_a) * (ot - (b - whole_b) * oo);
    }
}

template <int BITS>
__device__ inline unsigned code_of(const unsigned* row, unsigned sample) {
    return row[sample / (32 / BITS)] >> (sample % (32 / BITS) * BITS) & ((1 << BITS) - 1);
}

constexpr int DECODE_STEPS = 32, REPACKED_ROWS = 16;

// out[g, i, k] = scales[i] times the call of sample samples[i] less centres[v], or times fills[v]
// where it is missing, for the variant v = g * width + k. So a width of 1 gives a row for each
// variant, and a group's own width gives that group's transpose.
//
// It writes 32 times what it reads, so it is the writes that are kept side by side.
// Grid: groups x blocks of THREADS * DECODE_STEPS entries. A group has under 2^31 entries.
template <int BITS>
__global__ void decode(const unsigned* __restrict__ bed, long long tiles,
                       const long long* __restrict__ variants, const long long* __restrict__ samples,
                       long long length, int width, const double* __restrict__ scales,
                       const double* __restrict__ fills, const double* __restrict__ centres,
                       double* __restrict__ out) {
    constexpr int PER_BLOCK = THREADS * DECODE_STEPS, PER_WORD = 32 / BITS;
    const long long entries = length * width, along = (entries + PER_BLOCK - 1) / PER_BLOCK;
    const long long group = blockIdx.x / along;
    unsigned entry = blockIdx.x % along * PER_BLOCK + threadIdx.x;
    for (int step = 0; step < DECODE_STEPS && entry < entries; ++step, entry += THREADS) {
        const unsigned i = entry / width;
        const long long v = group * width + (entry - i * width);
        const unsigned* row = bed + variants[v] * tiles * (TILE_SAMPLES / PER_WORD);
        const unsigned code = code_of<BITS>(row, unsigned(samples[i]));
        const double copies = BITS == 8 ? code * (1.0 / 127) : code == 0 ? 2 : code == 2;
        const double value = code == (BITS == 8 ? 255 : 1) ? fills[v] : copies - centres[v];
        out[group * entries + entry] = scales[i] * value;
    }
}

// out: (listed, words), every row of `bed` with only its `samples`, and code 0 after the last.
//
// Grid: runs of REPACKED_ROWS rows x blocks of THREADS words.
template <int BITS>
__global__ void repack(const unsigned* __restrict__ bed, long long tiles, long long listed,
                       const long long* __restrict__ samples, long long length, long long words,
                       unsigned* __restrict__ out) {
    constexpr int PER_WORD = 32 / BITS;
    const long long along = (words + THREADS - 1) / THREADS, first = blockIdx.x / along * REPACKED_ROWS;
    const long long word = blockIdx.x % along * THREADS + threadIdx.x;
    if (word >= words) return;
    unsigned own[PER_WORD], kept = 0;
#pragma unroll
    for (int k = 0; k < PER_WORD; ++k) {
        own[k] = samples[least(word * PER_WORD + k, length - 1)];
        if (word * PER_WORD + k < length) kept |= ((1u << BITS) - 1) << k * BITS;
    }
    for (long long v = first; v < least(first + REPACKED_ROWS, listed); ++v) {
        const unsigned* row = bed + v * tiles * (TILE_SAMPLES / PER_WORD);
        unsigned codes = 0;
#pragma unroll
        for (int k = 0; k < PER_WORD; ++k) codes |= code_of<BITS>(row, own[k]) << k * BITS;
        out[v * words + word] = codes & kept;
    }
}
