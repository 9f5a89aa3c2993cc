// Sums of a tabulated profile over a list of pairs of blocks of points. tree_pairs.py defines them.
//
// The lanes of a vector are targets, and sources are broadcast. A window of the table's pieces fits
// in two registers for each power of t, so a shuffle picks each lane's polynomial. An inverse power
// is computed from its formula instead.
#include "elementary.h"
#include "tree.h"

// The kernel is the profile times RANK factors of z = x - y.
#ifndef RANK
#define RANK 1
#endif
// How many channels of values share one evaluation of the profile.
#ifndef CHANNELS
#define CHANNELS 1
#endif

namespace {

constexpr int COMPONENTS = RANK == 0 ? 1 : RANK == 1 ? DIM : DIM * DIM;
constexpr int WINDOW = 2 * LANES;
constexpr int SOURCES = 4; // Taken at once, to hide the latency of Horner's rule.
constexpr int RUN = 256;   // The most targets, and the most sources, that are held at once.
constexpr int MOST_TERMS = 24;
constexpr real INFINITE = __builtin_inf();

// The fields are those of the Python class, with the sizes added.
struct Blocks {
    const real *offsets, *anchors;
    const int64_t *starts, *counts;
    int64_t points, blocks;
};
// Each array is padded, so that a window may start at any piece.
struct Table {
    int64_t terms, pieces, stride;
    int bits;
    real middle; // Of the first piece above 1.
    // The polynomials are in u = t / 2^bits, which the last bits of s give without a product.
    Buffer<real> coefficients, edges, centres, scales;
    Buffer<int64_t> regular; // How many pieces that were not halved there are, from this one down.

    Table(const real *given, const real *bounds, int64_t terms, int64_t pieces, int bits)
        : terms(terms), pieces(pieces), stride(pieces + WINDOW), bits(bits),
          middle(1 + real(0.5) / (1 << bits)), coefficients(terms * stride), edges(stride),
          centres(stride), scales(stride), regular(pieces) {
        if (!allocated())
            return;
        const real parts = real(1 << bits);
        for (int64_t p = 0; p < stride; p++) {
            real width = p < pieces ? bounds[p + 1] - bounds[p] : 1, power = 1;
            edges[p] = p <= pieces ? bounds[p] : INFINITE;
            centres[p] = p < pieces ? bounds[p] + width / 2 : 0;
            scales[p] = 1 / (width * parts);
            for (int64_t k = 0; k < terms; k++, power *= parts)
                coefficients[k * stride + p] = p < pieces ? given[k * pieces + p] * power : 0;
            if (p < pieces)
                regular[p] = p > 0 && 2 * parts * width > bounds[p] ? regular[p - 1] + 1 : 0;
        }
    }
    bool allocated() const {
        return coefficients.data && edges.data && centres.data && scales.data && regular.data;
    }
    int64_t piece(real s) const { return last_not_above(edges.data, pieces, s); }
};

// from[index % PIECES] in each lane. The fewer the pieces, the cheaper the shuffle.
template <int PIECES = WINDOW> INLINE Reals pick(const real *from, Mask index) {
#if defined(__AVX__) && !defined(__AVX512F__)
    // A shuffle within each half of a register is several times as fast as one across them.
    if constexpr (SINGLE && PIECES == 4) {
        const Vector<float, 8> row = load<Vector<float, 8>>(from);
        const Vector<float, 8> twice = __builtin_ia32_vperm2f128_ps256(row, row, 0);
        const Vector<int, 8> lanes = bit_cast<Vector<int, 8>>(index);
        return bit_cast<Reals>(__builtin_ia32_vpermilvarps256(twice, lanes));
    }
#endif
#if defined(__clang__)
    Reals picked;
    UNROLL for (int l = 0; l < LANES; l++) picked[l] = from[index[l] & (PIECES - 1)];
    return picked;
#else
    if constexpr (PIECES <= LANES)
        return __builtin_shuffle(load(from), index);
    return __builtin_shuffle(load(from), load(from + LANES), index);
#endif
}

INLINE real largest_lane(Reals v) {
    real largest = v[0];
    for (int l = 1; l < LANES; l++)
        largest = max<real>(largest, v[l]);
    return largest;
}

// One vector of targets and a run of sources, measured from one origin.
struct Strip {
    Reals x[DIM];
    const real *y;
    int64_t stride, count;
    int64_t first; // The first source's place among all the sources.

    // Sets z to x - y for source j, and returns its squared length.
    INLINE Reals difference(int64_t j, Reals *z) const {
        UNROLL for (int a = 0; a < DIM; a++) z[a] = x[a] - y[a * stride + j];
        Reals s = z[0] * z[0];
        UNROLL for (int a = 1; a < DIM; a++) s += z[a] * z[a];
        return s;
    }
};

// How a lane finds its piece in the window.
enum Lookup {
    REGULAR,         // The first bits of s are the index, and all pairs lie in the window.
    GUARDED_REGULAR, // The same, but pairs outside the window are left out.
    SEARCH,          // By bisection, and pairs outside the window are left out.
};

struct Window {
    const Table &table;
    int64_t base, top;
};
using Sums = Reals[CHANNELS][COMPONENTS];
using Values = const real *[CHANNELS];

// Adds the term of one source, given the profile f there.
INLINE void add_term(Reals f, const Reals *z, const Values &values, int64_t source, Sums &sums) {
    UNROLL for (int c = 0; c < CHANNELS; c++) {
        const Reals term = f * values[c][source];
        if constexpr (RANK == 0) {
            sums[c][0] += term;
        } else if constexpr (RANK == 1) {
            UNROLL for (int a = 0; a < DIM; a++) sums[c][a] += term * z[a];
        } else {
            UNROLL for (int a = 0; a < DIM; a++) UNROLL for (int b = a; b < DIM; b++)
                sums[c][a * DIM + b] += term * z[a] * z[b];
        }
    }
}

INLINE void add_sums(const Sums &sums, Sums &total) {
    UNROLL for (int c = 0; c < CHANNELS; c++) UNROLL for (int m = 0; m < COMPONENTS; m++)
        total[c][m] += sums[c][m];
}

// Adds the terms of N sources from j on. `below` keeps the largest s under the window.
template <Lookup LOOKUP, int PIECES, int N>
INLINE void add_sources(const Strip &strip, int64_t j, const Values &values, const Window &window,
                        Sums &sums, Reals &below) {
    const Table &table = window.table;
    const Reals low = broadcast(table.edges[window.base]);
    Reals z[N][DIM], s[N], t[N], f[N];
    Mask index[N];
    UNROLL for (int n = 0; n < N; n++) {
        s[n] = strip.difference(j + n, z[n]);
        if constexpr (LOOKUP == SEARCH) {
            index[n] = Mask{};
            UNROLL for (int step = LANES; step; step /= 2) {
                Mask next = index[n] + step;
                index[n] = pick(&table.edges[window.base], next) <= s[n] ? next : index[n];
            }
            t[n] = (s[n] - pick(&table.centres[window.base], index[n])) *
                   pick(&table.scales[window.base], index[n]);
        } else {
            const Mask bits = bit_cast<Mask>(s[n]), one = bit_cast<Mask>(broadcast(real(1)));
            const int shift = FRACTION_BITS - table.bits;
            index[n] = (bits - bit_cast<Mask>(low)) >> (Mask{} + shift);
            t[n] = bit_cast<Reals>((bits & (((Mask{} + 1) << shift) - 1)) | one) - table.middle;
        }
    }
    // This moves z to memory. Otherwise the compiler makes room by moving t, at twice the cost.
    if constexpr (RANK > 0)
        asm("" : "+m"(z));
    const real *row = &table.coefficients[(table.terms - 1) * table.stride + window.base];
    UNROLL for (int n = 0; n < N; n++) f[n] = pick<PIECES>(row, index[n]);
    for (int64_t k = table.terms - 1; k > 0; k--) {
        row -= table.stride;
        UNROLL for (int n = 0; n < N; n++) f[n] = f[n] * t[n] + pick<PIECES>(row, index[n]);
    }
    UNROLL for (int n = 0; n < N; n++) {
        if constexpr (LOOKUP != REGULAR) {
            f[n] = s[n] < table.edges[window.top + 1] ? f[n] : Reals{};
            f[n] = s[n] < low ? Reals{} : f[n];
            Reals larger = below < s[n] ? s[n] : below;
            below = s[n] < low ? larger : below;
        }
        add_term(f[n], z[n], values, strip.first + j + n, sums);
    }
}

// Adds a strip's pairs within the window. Returns the largest s under it, or -1 for none.
template <Lookup LOOKUP, int PIECES = WINDOW>
INLINE real add_strip(const Strip &strip, const Values &values, const Window &window, Sums &total) {
    Sums sums = {};
    Reals below = broadcast(real(-1));
    int64_t j = 0;
    for (; j + SOURCES <= strip.count; j += SOURCES)
        add_sources<LOOKUP, PIECES, SOURCES>(strip, j, values, window, sums, below);
    for (; j < strip.count; j++)
        add_sources<LOOKUP, PIECES, 1>(strip, j, values, window, sums, below);
    add_sums(sums, total);
    return LOOKUP == REGULAR ? -1 : largest_lane(below);
}

// Slides the window down from the piece `top` until no pair of the strip is left under it.
INLINE void add_windows(const Strip &strip, const Values &values, const Table &table,
                        int64_t lowest, int64_t top, Sums &total) {
    if (top - lowest < min<int64_t>(WINDOW, table.regular[top])) {
        if (top - lowest < 4)
            add_strip<REGULAR, 4>(strip, values, {table, lowest, top}, total);
        else if (top - lowest < LANES)
            add_strip<REGULAR, LANES>(strip, values, {table, lowest, top}, total);
        else
            add_strip<REGULAR>(strip, values, {table, lowest, top}, total);
        return;
    }
    // Piece 0 is that of coincident points, which often add nothing.
    while (top > 0 || (RANK == 0 && table.coefficients[0] != 0)) {
        const Window window{table, max<int64_t>(top - WINDOW + 1, top > 0), top};
        const real below = top - window.base < table.regular[top]
                               ? add_strip<GUARDED_REGULAR>(strip, values, window, total)
                               : add_strip<SEARCH>(strip, values, window, total);
        if (below < 0)
            return;
        top = table.piece(below);
    }
}

// A profile that is factor / (s + softening)^(degree / 2) from s = least on, and `at_zero` below.
struct Power {
    int64_t degree;
    real factor, softening, least, at_zero;
};

// Adds all of a strip's pairs. Only if it is CLOSE may some of them be coincident points.
template <int DEGREE, bool CLOSE>
INLINE void add_powers(const Strip &strip, const Values &values, const Power power, Sums &total) {
    Sums sums = {};
    for (int64_t j = 0; j < strip.count; j++) {
        Reals z[DIM];
        const Reals s = strip.difference(j, z), soft = s + power.softening;
        Reals divisor = DEGREE == 1 ? broadcast(real(1)) : soft;
        if constexpr (DEGREE % 2)
            divisor *= square_root(soft);
        Reals f = power.factor / divisor;
        if constexpr (CLOSE)
            f = s < power.least ? broadcast(power.at_zero) : f;
        add_term(f, z, values, strip.first + j, sums);
    }
    add_sums(sums, total);
}

template <bool CLOSE>
INLINE void add_powers(const Strip &strip, const Values &values, const Power &power, Sums &total) {
    if (power.degree == 1)
        add_powers<1, CLOSE>(strip, values, power, total);
    else if (power.degree == 2)
        add_powers<2, CLOSE>(strip, values, power, total);
    else
        add_powers<3, CLOSE>(strip, values, power, total);
}

// Up to RUN targets of one block, as whole vectors. The last target fills the spare lanes.
struct Targets {
    static constexpr int VECTORS = RUN / LANES;
    Reals offsets[VECTORS][DIM];
    const real *anchor;
    int64_t first, count, vectors;

    INLINE Targets(const Blocks &targets, int64_t block, int64_t first)
        : anchor(targets.anchors + block * DIM), first(first),
          count(min<int64_t>(RUN, targets.starts[block] + targets.counts[block] - first)),
          vectors(ceil_div(count, LANES)) {
        for (int a = 0; a < DIM; a++) {
            const real *x = targets.offsets + a * targets.points + first;
            for (int64_t v = 0; v < vectors; v++)
                offsets[v][a] = load_first(x + v * LANES, count - v * LANES, x[count - 1]);
        }
    }

    // Calls body(v, strip) for each vector v, and each run of up to RUN sources of a block.
    template <class Body> INLINE void meet(const Blocks &sources, int64_t block, Body body) const {
        real shift[DIM], moved[DIM * RUN];
        bool anchored = false;
        for (int a = 0; a < DIM; a++) {
            shift[a] = anchor[a] - sources.anchors[block * DIM + a];
            anchored |= anchor[a] != 0;
        }
        const int64_t end = sources.starts[block] + sources.counts[block];
        for (int64_t j = sources.starts[block]; j < end; j += RUN) {
            Strip strip{{}, sources.offsets + j, sources.points, min<int64_t>(RUN, end - j), j};
            if (anchored) {
                for (int a = 0; a < DIM; a++) {
                    const real *y = strip.y + a * strip.stride;
                    for (int64_t n = 0; n < strip.count; n += LANES)
                        store(moved + a * RUN + n,
                              load_first(y + n, sources.points - j - n, 0) - shift[a]);
                }
                strip.y = moved, strip.stride = RUN;
            }
            for (int64_t v = 0; v < vectors; v++) {
                UNROLL for (int a = 0; a < DIM; a++) strip.x[a] =
                    offsets[v][a] + (anchored ? 0 : shift[a]);
                body(v, strip);
            }
        }
    }
};

// Calls body(targets) for each run of a block's targets.
template <class Body> INLINE void for_runs(const Blocks &targets, int64_t block, Body body) {
    for (int64_t i = 0; i < targets.counts[block]; i += RUN)
        body(Targets(targets, block, targets.starts[block] + i));
}

// Adds the sum of weight * t^k over the pairs in each piece, from the piece `top` down.
void add_moments(const Strip &strip, const real *values, const Reals *g, const Table &table,
                 int64_t top, double *moments) {
    Reals s[RUN], weights[RUN];
    int64_t count = 0;
    for (; count < strip.count; count++) {
        Reals z[DIM], sum = {};
        s[count] = strip.difference(count, z);
        UNROLL for (int m = 0; m < COMPONENTS; m++) sum += RANK == 0 ? g[m]
                                                           : RANK == 1
                                                               ? g[m] * z[m % DIM]
                                                               : g[m] * z[m % DIM] * z[m / DIM];
        weights[count] = sum * values[strip.first + count];
    }
    for (; count % SOURCES; count++)
        s[count] = s[0], weights[count] = Reals{};
    for (int64_t p = top;;) {
        Reals sums[MOST_TERMS], below = broadcast(real(-1));
        for (int64_t k = 0; k < table.terms; k++)
            sums[k] = Reals{};
        const real low = table.edges[p], high = table.edges[p + 1], scale = 1 / (high - low);
        for (int64_t j = 0; j < count; j += SOURCES) {
            Reals t[SOURCES], term[SOURCES];
            UNROLL for (int n = 0; n < SOURCES; n++) {
                const Reals here = s[j + n], larger = below < here ? here : below;
                below = here < low ? larger : below;
                term[n] = here < low ? Reals{} : here < high ? weights[j + n] : Reals{};
                t[n] = term[n] != 0 ? (here - table.centres[p]) * scale : Reals{};
            }
            for (int64_t k = 0; k < table.terms; k++) {
                Reals sum = sums[k];
                UNROLL for (int n = 0; n < SOURCES; n++) {
                    sum += term[n];
                    term[n] *= t[n];
                }
                sums[k] = sum;
            }
        }
        for (int64_t k = 0; k < table.terms; k++)
            moments[p * table.terms + k] += sum_lanes<real>(sums[k]);
        const real next = largest_lane(below);
        if (next < 0)
            return;
        p = table.piece(next);
    }
}

} // namespace

// In each function, the target block b is paired with the source blocks columns[p], for p from
// rows[b] up to rows[b + 1].
#define BLOCKS(name)                                                                               \
    const real *name##_offsets, const real *name##_anchors, const int64_t *name##_starts,          \
        const int64_t *name##_counts, int64_t name##_points, int64_t name##_blocks
#define UNPACK(name)                                                                               \
    const Blocks name {                                                                            \
        name##_offsets, name##_anchors, name##_starts, name##_counts, name##_points, name##_blocks \
    }

// values: (channels, sources). out: (channels, COMPONENTS, targets), zero on entry. A degree of 0
// says that the profile is no power.
EXPORT int pair_sums(BLOCKS(targets), BLOCKS(sources), const int64_t *rows, const int64_t *columns,
                     const real *near, const real *far, const real *edges, int64_t pieces,
                     const real *coefficients, int64_t terms, int64_t bits, const real *values,
                     int64_t channels, int64_t degree, double factor, double softening, real *out) {
    UNPACK(targets);
    UNPACK(sources);
    const Table table(coefficients, edges, terms, pieces, int(bits));
    if (!table.allocated())
        return OUT_OF_MEMORY;
    const Power power{degree, real(factor), real(softening), edges[1], coefficients[0]};
    const int64_t groups = ceil_div(channels, CHANNELS), tasks = targets.blocks * groups;
    parallel_for(tasks, team_size(tasks), [&](int64_t task, int) {
        const int64_t block = task / groups, channel = task % groups * CHANNELS;
        if (rows[block] == rows[block + 1])
            return;
        Values taken;
        for (int c = 0; c < CHANNELS; c++)
            taken[c] = values + min(channel + c, channels - 1) * sources.points;
        for_runs(targets, block, [&](const Targets &run) {
            Sums totals[Targets::VECTORS];
            memset(totals, 0, run.vectors * sizeof(Sums));
            for (int64_t p = rows[block]; p < rows[block + 1]; p++) {
                if (degree) {
                    run.meet(sources, columns[p], [&](int64_t v, const Strip &strip) {
                        if (near[p] < power.least)
                            add_powers<true>(strip, taken, power, totals[v]);
                        else
                            add_powers<false>(strip, taken, power, totals[v]);
                    });
                    continue;
                }
                const int64_t lowest = table.piece(near[p]), top = table.piece(far[p]);
                run.meet(sources, columns[p], [&](int64_t v, const Strip &strip) {
                    add_windows(strip, taken, table, lowest, top, totals[v]);
                });
            }
            for (int c = 0; c < min<int64_t>(CHANNELS, channels - channel); c++)
                for (int m = 0; m < COMPONENTS; m++) {
                    // z z^T is symmetric, and only its upper half was summed.
                    const int summed = RANK == 2 ? min(m, m % DIM * DIM + m / DIM) : m;
                    real *to = out + ((channel + c) * COMPONENTS + m) * targets.points + run.first;
                    for (int64_t i = 0; i < run.count; i++)
                        to[i] = totals[i / LANES][c][summed][i % LANES];
                }
        });
    });
    return OK;
}

// weights: (channels, COMPONENTS, targets). out: (parts, pieces, terms), zero on entry.
EXPORT int pair_moments(BLOCKS(targets), BLOCKS(sources), const int64_t *rows,
                        const int64_t *columns, const real *, const real *far, const real *edges,
                        int64_t pieces, const real *coefficients, int64_t terms, int64_t bits,
                        const real *values, int64_t channels, const real *weights, int64_t parts,
                        double *out) {
    UNPACK(targets);
    UNPACK(sources);
    const Table table(coefficients, edges, terms, pieces, int(bits));
    if (!table.allocated())
        return OUT_OF_MEMORY;
    parallel_for(parts, team_size(parts), [&](int64_t part, int) {
        for (int64_t block = part; block < targets.blocks; block += parts)
            for (int64_t c = 0; c < channels && rows[block] < rows[block + 1]; c++)
                for_runs(targets, block, [&](const Targets &run) {
                    Reals g[Targets::VECTORS][COMPONENTS];
                    for (int m = 0; m < COMPONENTS; m++) {
                        const real *from = weights + (c * COMPONENTS + m) * targets.points;
                        for (int64_t i = 0; i < run.count; i += LANES)
                            g[i / LANES][m] = load_first(from + run.first + i, run.count - i, 0);
                    }
                    for (int64_t p = rows[block]; p < rows[block + 1]; p++)
                        run.meet(sources, columns[p], [&](int64_t v, const Strip &strip) {
                            add_moments(strip, values + c * sources.points, g[v], table,
                                        table.piece(far[p]), out + part * pieces * terms);
                        });
                });
    });
    return OK;
}

// out: (target blocks,), the least positive squared distance of each, or infinity.
EXPORT int closest(BLOCKS(targets), BLOCKS(sources), const int64_t *rows, const int64_t *columns,
                   real *out) {
    UNPACK(targets);
    UNPACK(sources);
    parallel_for(targets.blocks, team_size(targets.blocks), [&](int64_t block, int) {
        Reals least = broadcast(INFINITE);
        if (rows[block] < rows[block + 1])
            for_runs(targets, block, [&](const Targets &run) {
                for (int64_t p = rows[block]; p < rows[block + 1]; p++)
                    run.meet(sources, columns[p], [&](int64_t, const Strip &strip) {
                        Reals here = least, z[DIM];
                        for (int64_t j = 0; j < strip.count; j++) {
                            Reals s = strip.difference(j, z);
                            s = s > 0 ? s : broadcast(INFINITE);
                            here = s < here ? s : here;
                        }
                        least = here;
                    });
            });
        out[block] = -largest_lane(-least);
    });
    return OK;
}
