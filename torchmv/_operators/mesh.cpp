// Spreading to an even grid and gathering from it. mesh.py holds the definitions of both.
//
// A block of points is first located on the grid, many points in one vector. Then each point visits
// its ORDER^DIM nodes a row at a time, with the adjacent nodes of the last axis in one vector.
// Periodic axes come with ORDER − 1 extra nodes, so no row wraps round.
#include "mesh.h"

namespace {

// Threads take at least this many points at a time.
constexpr int64_t GRAIN = 1 << (18 - 2 * DIM);
// With one short row a point, it pays to keep all arithmetic in vectors of many points.
constexpr bool CUBIC_LINE = DIM == 1 && ORDER == 4 && LANES >= 4;

// The lanes of the first halves of each run of four in a and b, or of the second halves, in turn.
template <int HALF, class V> INLINE V zip(V a, V b) {
    constexpr auto lane = [](int i) { return i / 4 * 4 + 2 * HALF + i % 4 / 2 + i % 2 * LANES; };
#ifdef __clang__
#define RUN(i) lane(i), lane(i + 1), lane(i + 2), lane(i + 3)
    if constexpr (LANES == 4)
        return __builtin_shufflevector(a, b, RUN(0));
    else if constexpr (LANES == 8)
        return __builtin_shufflevector(a, b, RUN(0), RUN(4));
    else if constexpr (LANES == 16)
        return __builtin_shufflevector(a, b, RUN(0), RUN(4), RUN(8), RUN(12));
    else
        return a;
#else
    Mask lanes = {};
    UNROLL for (int i = 0; i < LANES; i++) lanes[i] = lane(i);
    return __builtin_shuffle(a, b, lanes);
#endif
}

// Transposes the 4 x 4 matrix that each run of four lanes makes up. Shuffles that cross such runs
// would take several times as long.
INLINE void transpose(Reals (&v)[4]) {
    const Reals a = zip<0>(v[0], v[2]), b = zip<1>(v[0], v[2]);
    const Reals c = zip<0>(v[1], v[3]), d = zip<1>(v[1], v[3]);
    v[0] = zip<0>(a, c), v[1] = zip<1>(a, c), v[2] = zip<0>(b, d), v[3] = zip<1>(b, d);
}

// Where the four numbers of lane j lie in four vectors, on the other side of `transpose`.
constexpr int row_of(int j) { return j % 4 * LANES + j / 4 * 4; }

// Stores the sum over the nodes in a vector of WIDTH lanes, for each of GROUP channels.
template <int GROUP, int WIDTH> INLINE void store_channels(real *to, Vector<real, WIDTH> v) {
    if constexpr (GROUP == 1) {
        *to = sum_lanes<real, WIDTH>(v);
    } else if constexpr (WIDTH == GROUP) {
        store(to, v);
    } else {
        using Half = Vector<real, WIDTH / 2>;
        const char *bytes = reinterpret_cast<const char *>(&v);
        store_channels<GROUP, WIDTH / 2>(to, load<Half>(bytes) + load<Half>(bytes + sizeof(Half)));
    }
}

// The sums at a grid's nodes, in double, so that a crowded cell keeps its digits.
//
// On a small grid, one point's row often overlaps a recent one in part, which stalls a CPU. So
// there each node starts a row of its own, and the pitch is ORDER.
struct Sums {
    double *data;
    int pitch;

    double at(int64_t node) const {
        double total = data[node * pitch];
        for (int k = 1; k < pitch && k <= node; k++)
            total += data[(node - k) * pitch + k];
        return total;
    }
};

// Adds a whole block on a cubic line.
INLINE void spread_line(const Grid &grid, const Block<double> &block, const real *mass,
                        double *sums) {
    using Four = Vector<double, 4>;
    alignas(64) real rows[BLOCK * 4];
    for (int i = 0; i < BLOCK; i += LANES) {
        Reals terms[4], offset = load(block.offset + i);
        UNROLL for (int k = 0; k < 4; k++) terms[k] = grid.weight(0, k, offset) * load(mass + i);
        transpose(terms);
        UNROLL for (int k = 0; k < 4; k++) store(rows + 4 * i + k * LANES, terms[k]);
    }
    for (int i = 0; i < BLOCK; i += LANES) {
        UNROLL for (int j = 0; j < LANES; j++) {
            const real *from = rows + 4 * i + row_of(j);
            double *to = sums + block.first[i + j];
            store(to, load<Four>(to) + Four{from[0], from[1], from[2], from[3]});
        }
    }
}

void spread_points(const Grid &grid, const Points &points, const real *masses, int64_t mass_step,
                   int64_t begin, int64_t end, Sums sums) {
    using Masses = Row<double, 1>;
    const Masses row(grid);
    Block<double> block(grid, sums.pitch);
    alignas(64) real copy[BLOCK];
    const real *mass = nullptr;
    memset(sums.data, 0, grid.nodes * sums.pitch * sizeof(double));
    for (int64_t start = begin; start < end; start += BLOCK) {
        const int count = int(min<int64_t>(BLOCK, end - start));
        block.locate(grid, points, start, count);
        if (mass_step || !mass)
            mass = adjacent(masses + start * mass_step, mass_step, count, copy);
        if (CUBIC_LINE && count == BLOCK) {
            spread_line(grid, block, mass, sums.data);
            continue;
        }
        _Pragma("GCC unroll 2") for (int i = 0; i < count; i++) {
            UNROLL for (int part = 0; part < Masses::PARTS; part++) {
                block.add_to_rows(i, sums.data + block.first[i] + part * Masses::WIDTH,
                                  row.weights(part, block.offset[i]) * double(mass[i]));
            }
        }
    }
}

// The field of a block on a cubic line with one channel, in whole vectors.
INLINE void gather_line(const Grid &grid, const Block<real> &block, int count, const real *values,
                        real *field) {
    alignas(64) real rows[BLOCK * 4];
    for (int i = 0; i < count; i += LANES) {
        UNROLL for (int j = 0; j < LANES; j++) {
            memcpy(rows + 4 * i + row_of(j), values + block.first[i + j], 4 * sizeof(real));
        }
    }
    for (int i = 0; i < count; i += LANES) {
        Reals near[4], offset = load(block.offset + i), sum = {};
        UNROLL for (int k = 0; k < 4; k++) near[k] = load(rows + 4 * i + k * LANES);
        transpose(near);
        UNROLL for (int k = 0; k < 4; k++) sum += near[k] * grid.weight(0, k, offset);
        store(field + i, sum);
    }
}

// Writes the first `kept` of a group's channels to `field`, which has `channels` for each point.
template <int GROUP>
void gather_points(const Grid &grid, const Points &points, const real *values, int64_t begin,
                   int64_t end, real *field, int64_t channels, int kept) {
    using Values = Row<real, GROUP>;
    using Part = typename Values::Part;
    const Values row(grid);
    Block<real> block(grid, GROUP);
    for (int64_t start = begin; start < end; start += BLOCK) {
        const int count = int(min<int64_t>(BLOCK, end - start));
        block.locate(grid, points, start, count);
        real spare[BLOCK * GROUP];
        real *found = channels == GROUP && count == BLOCK ? field + start * GROUP : spare;
        if (CUBIC_LINE && GROUP == 1) {
            gather_line(grid, block, count, values, found);
        } else {
            for (int i = 0; i < count; i++) {
                Part sum = {};
                UNROLL for (int part = 0; part < Values::PARTS; part++) {
                    const real *node = values + block.first[i] + part * Values::WIDTH;
                    sum += block.sum_of_rows<Part>(i, node) * row.weights(part, block.offset[i]);
                }
                store_channels<GROUP, Values::WIDTH>(found + i * GROUP, sum);
            }
        }
        for (int channel = 0; found == spare && channel < kept; channel++)
            for (int i = 0; i < count; i++)
                field[(start + i) * channels + channel] = spare[i * GROUP + channel];
    }
}

} // namespace

// Spreads masses (systems, count, channels) at x (systems, count, DIM), both with any strides, to
// `result` (systems, channels, nodes).
EXPORT int spread(const real *x, int64_t x_system, int64_t x_step, int64_t x_axis,
                  const real *masses, int64_t mass_system, int64_t mass_step, int64_t mass_channel,
                  int64_t systems, int64_t count, int64_t channels, const real *origin,
                  const real *scale, const int64_t *axes, const real *pieces, real *result) {
    const Grid grid(axes, pieces);
    const bool small = DIM < 3 && grid.nodes <= 1024 << 3 * (DIM - 1);
    const int pitch = small && count >= 4 * ORDER * grid.nodes ? ORDER : 1;
    // Each share of the points has a grid of its own, which must cost less than its points do.
    const int64_t grids = systems * channels, room = ceil_div(grid.nodes * pitch, 16) * 16;
    int64_t shares = 1;
    while (grids * shares < 64 && count / (2 * shares) >= max(GRAIN, pitch * room))
        shares *= 2;
    const int team = team_size(grids * count < 2 * GRAIN ? 1 : grids * shares);
    // With one share, a thread finishes each grid before it starts the next in the same place.
    const Buffer<double> sums((shares == 1 ? team : grids * shares) * room);
    if (!sums.data)
        return OUT_OF_MEMORY;
    parallel_for(grids * shares, team, [&](int64_t task, int member) {
        const int64_t share = task % shares, channel = task / shares % channels;
        const int64_t system = task / shares / channels;
        const Points points{x + system * x_system, x_step, x_axis, origin + system * DIM,
                            scale + system * DIM};
        const Sums own{&sums[(shares == 1 ? member : task) * room], pitch};
        spread_points(grid, points, masses + system * mass_system + channel * mass_channel,
                      mass_step, count * share / shares, count * (share + 1) / shares, own);
        for (int64_t node = 0; shares == 1 && node < grid.nodes; node++)
            result[task * grid.nodes + node] = real(own.at(node));
    });
    const int64_t runs = shares == 1 ? 0 : ceil_div(grid.nodes, GRAIN);
    parallel_for(grids * runs, team_size(runs), [&](int64_t task, int) {
        const int64_t which = task / runs, begin = task % runs * GRAIN;
        for (int64_t node = begin; node < min(begin + GRAIN, grid.nodes); node++) {
            double total = 0;
            for (int64_t share = 0; share < shares; share++)
                total += Sums{&sums[(which * shares + share) * room], pitch}.at(node);
            result[which * grid.nodes + node] = real(total);
        }
    });
    return OK;
}

// Gathers `field` (systems, count, channels) from `values` (systems, groups, nodes, group), whose
// channels lie side by side in groups of 1, 2 or 4.
EXPORT int gather(const real *x, int64_t x_system, int64_t x_step, int64_t x_axis,
                  const real *values, int64_t group, int64_t systems, int64_t count,
                  int64_t channels, const real *origin, const real *scale, const int64_t *axes,
                  const real *pieces, real *field) {
    const Grid grid(axes, pieces);
    const auto run = group == 1   ? gather_points<1>
                     : group == 2 ? gather_points<2>
                                  : gather_points<4>;
    const int64_t groups = ceil_div(channels, group), runs = ceil_div(count, GRAIN);
    const int team = team_size(systems * count * groups < 2 * GRAIN ? 1 : systems * runs);
    parallel_for(systems * runs, team, [&](int64_t task, int) {
        const int64_t system = task / runs, begin = task % runs * GRAIN;
        const Points points{x + system * x_system, x_step, x_axis, origin + system * DIM,
                            scale + system * DIM};
        for (int64_t g = 0; g < groups; g++)
            run(grid, points, values + (system * groups + g) * grid.nodes * group, begin,
                min(begin + GRAIN, count), field + system * count * channels + g * group, channels,
                int(min(group, channels - g * group)));
    });
    return OK;
}
