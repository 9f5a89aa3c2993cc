// Lagrange interpolation between particles and the grids of boxes. tree_transfers.py defines it.
#include "tree.h"

namespace {

constexpr int MOST_NODES = 32; // On an axis.

struct Grids {
    const real *points, *low, *size, *nodes, *weights;
    const int64_t *starts, *counts;
    int64_t particles, order;

    // The nodes on an axis. A grid has three axes, of which the first may hold just one node.
    int64_t extent(int axis) const { return axis >= 3 - DIM ? order : 1; }
    int64_t volume() const { return extent(0) * extent(1) * extent(2); }
};

// The Lagrange polynomials of each axis of grid g, at `count` particles from i on.
struct Basis {
    Reals at[3][MOST_NODES];

    INLINE Basis(const Grids &grids, int64_t g, int64_t i, int64_t count) {
        at[0][0] = at[1][0] = broadcast(real(1));
        for (int a = 0; a < DIM; a++) {
            const real low = grids.low[g * DIM + a], size = grids.size[g * DIM + a];
            const Reals x = load_first(grids.points + a * grids.particles + i, count, low);
            const Reals u = (x - low) / (size > 0 ? size : 1);
            Reals *axis = at[3 - DIM + a], before = broadcast(real(1)), after = before;
            for (int64_t k = 0; k < grids.order; k++) {
                axis[k] = before * grids.weights[k];
                before *= u - grids.nodes[k];
            }
            for (int64_t k = grids.order - 1; k >= 0; k--) {
                axis[k] *= after;
                after *= u - grids.nodes[k];
            }
        }
    }
};

} // namespace

// values: (channels, particles). out: (channels, count of grids, nodes of a grid).
EXPORT int anterpolate(const real *points, int64_t particles, const real *low, const real *size,
                       const int64_t *starts, const int64_t *counts, int64_t count,
                       const real *nodes, const real *weights, int64_t order, const real *values,
                       int64_t channels, real *out) {
    const Grids grids{points, low, size, nodes, weights, starts, counts, particles, order};
    const int64_t volume = grids.volume(), tasks = count * channels;
    const int team = team_size(tasks);
    Buffer<Reals> all_sums(team * volume);
    Buffer<double> all_totals(team * volume);
    if (!all_sums.data || !all_totals.data)
        return OUT_OF_MEMORY;
    parallel_for(tasks, team, [&](int64_t task, int member) {
        const int64_t g = task / channels, c = task % channels, end = starts[g] + counts[g];
        Reals *sums = &all_sums[member * volume];
        double *totals = &all_totals[member * volume];
        memset(totals, 0, volume * sizeof(double));
        // Long sums lose digits in float32, so each run of particles is added up in float64.
        constexpr int64_t RUN = 64 * LANES;
        for (int64_t first = starts[g]; first < end; first += RUN) {
            memset(sums, 0, volume * sizeof(Reals));
            for (int64_t i = first; i < min(end, first + RUN); i += LANES) {
                const Basis basis(grids, g, i, end - i);
                const Reals value = load_first(values + c * particles + i, end - i, 0);
                Reals *sum = sums;
                for (int64_t k0 = 0; k0 < grids.extent(0); k0++)
                    for (int64_t k1 = 0; k1 < grids.extent(1); k1++) {
                        const Reals outer = value * basis.at[0][k0] * basis.at[1][k1];
                        for (int64_t k2 = 0; k2 < order; k2++)
                            *sum++ += outer * basis.at[2][k2];
                    }
            }
            for (int64_t n = 0; n < volume; n++)
                totals[n] += sum_lanes<real>(sums[n]);
        }
        for (int64_t n = 0; n < volume; n++)
            out[(c * count + g) * volume + n] = real(totals[n]);
    });
    return OK;
}

// fields: (channels, count of grids, nodes of a grid). out: (channels, particles), zero on entry.
EXPORT int interpolate(const real *points, int64_t particles, const real *low, const real *size,
                       const int64_t *starts, const int64_t *counts, int64_t count,
                       const real *nodes, const real *weights, int64_t order, const real *fields,
                       int64_t channels, real *out) {
    const Grids grids{points, low, size, nodes, weights, starts, counts, particles, order};
    // Boxes nest, so a task takes a run of particles through all the boxes that hold them.
    const int64_t run = max<int64_t>(2048, particles / 256), tasks = ceil_div(particles, run);
    parallel_for(tasks, team_size(tasks), [&](int64_t task, int) {
        for (int64_t g = 0; g < count; g++) {
            const int64_t end = min(starts[g] + counts[g], (task + 1) * run);
            for (int64_t i = max(starts[g], task * run); i < end; i += LANES) {
                const Basis basis(grids, g, i, end - i);
                for (int64_t c = 0; c < channels; c++) {
                    const real *field = fields + (c * count + g) * grids.volume();
                    Reals total = {};
                    for (int64_t k0 = 0; k0 < grids.extent(0); k0++) {
                        Reals plane = {};
                        for (int64_t k1 = 0; k1 < grids.extent(1); k1++) {
                            Reals line = {};
                            for (int64_t k2 = 0; k2 < order; k2++)
                                line += *field++ * basis.at[2][k2];
                            plane += line * basis.at[1][k1];
                        }
                        total += plane * basis.at[0][k0];
                    }
                    real *to = out + c * particles + i;
                    total += load_first(to, end - i, 0);
                    if (end - i >= LANES)
                        store(to, total);
                    else
                        memcpy(to, &total, (end - i) * sizeof(real));
                }
            }
        }
    });
    return OK;
}
