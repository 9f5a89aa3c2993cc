// The stencils of points on an even grid: which nodes each point has, and their weights.
#pragma once

#include "common.h"

#ifndef DIM
#define DIM 1
#endif
#ifndef ORDER
#define ORDER 4
#endif

// Points are located this many at a time.
constexpr int BLOCK = 128;
constexpr int LAST = DIM - 1;

// The shape of a grid, and the weights of a point's nodes.
struct Grid {
    int64_t cells[DIM], strides[DIM], nodes = 1;
    bool periodic[DIM];
    // For each axis, the coefficient of each power of the offset in the weight of each node.
    real pieces[DIM][ORDER][ORDER];

    // `axes` holds the number of cells of each axis, and then whether each is periodic.
    Grid(const int64_t *axes, const real *coefficients) {
        for (int axis = LAST; axis >= 0; axis--) {
            cells[axis] = axes[axis];
            periodic[axis] = axes[DIM + axis];
            strides[axis] = nodes;
            nodes *= cells[axis] + ORDER - 1;
        }
        memcpy(pieces, coefficients, sizeof pieces);
    }

    // The weight of node k of the stencil on one axis, for points at these offsets in their cells.
    INLINE Reals weight(int axis, int k, Reals offset) const {
        Reals sum = broadcast(pieces[axis][ORDER - 1][k]);
        UNROLL for (int q = ORDER - 2; q >= 0; q--) sum = sum * offset + pieces[axis][q][k];
        return sum;
    }
};

// The points of one system, and the map from a coordinate to a position in cells.
struct Points {
    const real *x;
    int64_t step, axis_step;
    const real *origin, *scale;
};

INLINE Reals round_down(Reals u) {
    // From this size on, every number is whole.
    constexpr real WHOLE = sizeof(real) == 4 ? 0x1p23 : 0x1p52;
    const Reals shift = u < 0 ? broadcast(-WHOLE) : broadcast(WHOLE);
    const Reals nearest = ((u < WHOLE) & (u > -WHOLE)) ? (u + shift) - shift : u;
    return nearest > u ? nearest - 1 : nearest;
}

// BLOCK adjacent numbers, of which the first `count` are those `step` apart from `from` on.
INLINE const real *adjacent(const real *from, int64_t step, int count, real *copy) {
    if (step == 1 && count == BLOCK)
        return from;
    _Pragma("GCC unroll 4") for (int i = 0; i < count; i++) copy[i] = from[i * step];
    memset(copy + count, 0, (BLOCK - count) * sizeof(real));
    return copy;
}

// Where up to BLOCK points lie: the first node of each, its weights on all axes but the last, and
// its offset in its cell on the last.
template <class T> struct Block {
    alignas(64) int32_t first[BLOCK];
    alignas(64) T weights[DIM][ORDER][BLOCK];
    alignas(64) real offset[BLOCK];
    int64_t strides[DIM];

    // Each node takes up `pitch` numbers.
    Block(const Grid &grid, int pitch) {
        for (int axis = 0; axis < DIM; axis++)
            strides[axis] = grid.strides[axis] * pitch;
    }

    void locate(const Grid &grid, const Points &points, int64_t start, int count) {
        using Indices = Vector<int32_t, LANES>;
        UNROLL for (int axis = 0; axis < DIM; axis++) {
            real copy[BLOCK];
            const real *x = points.x + start * points.step + axis * points.axis_step;
            x = adjacent(x, points.step, count, copy);
            const real origin = points.origin[axis], scale = points.scale[axis];
            const real cells = real(grid.cells[axis]);
            const bool periodic = grid.periodic[axis];
            const int32_t stride = int32_t(strides[axis]);
            for (int i = 0; i < count; i += LANES) {
                const Reals u = (load(x + i) - origin) * scale;
                Reals inside = u, turns = {};
                if (periodic) {
                    turns = cells * round_down(round_down(u) / cells);
                    inside = round_down(u) - turns;
                }
                // These comparisons also give NaN a cell.
                inside = inside > 0 ? inside : Reals{};
                inside = inside < cells - 1 ? inside : broadcast(cells - 1);
                const Indices cell = convert<Indices>(inside);
                const Reals s = u - (convert<Reals>(cell) + turns);
                store(first + i, axis ? cell * stride + load<Indices>(first + i) : cell * stride);
                if (axis == LAST) {
                    store(offset + i, s);
                    continue;
                }
                UNROLL for (int k = 0; k < ORDER; k++) {
                    store(weights[axis][k] + i, convert<Vector<T, LANES>>(grid.weight(axis, k, s)));
                }
            }
        }
    }

    // Adds `mass`, times point i's weights on the axes from AXIS on, to its rows of nodes.
    template <int AXIS = 0, class Part> INLINE void add_to_rows(int i, T *row, Part mass) const {
        if constexpr (AXIS == LAST) {
            store(row, load<Part>(row) + mass);
        } else {
            UNROLL for (int k = 0; k < ORDER; k++) {
                add_to_rows<AXIS + 1>(i, row + k * strides[AXIS], mass * weights[AXIS][k][i]);
            }
        }
    }

    // The sum of point i's rows of nodes, times its weights on the axes from AXIS on.
    template <class Part, int AXIS = 0> INLINE Part sum_of_rows(int i, const T *row) const {
        if constexpr (AXIS == LAST) {
            return load<Part>(row);
        } else {
            Part sum = sum_of_rows<Part, AXIS + 1>(i, row) * weights[AXIS][0][i];
            UNROLL for (int k = 1; k < ORDER; k++) {
                const T *next = row + k * strides[AXIS];
                sum += sum_of_rows<Part, AXIS + 1>(i, next) * weights[AXIS][k][i];
            }
            return sum;
        }
    }
};

// ORDER adjacent nodes with GROUP channels each, as PARTS vectors of type T.
template <class T, int GROUP> struct Row {
    static constexpr int SIZE = ORDER * GROUP;
    static constexpr int FITS = VECTOR_BYTES / int(sizeof(T)), DIVIDES = SIZE & -SIZE;
    static constexpr int WIDTH = DIVIDES < FITS ? DIVIDES : FITS < GROUP ? GROUP : FITS;
    static constexpr int PARTS = SIZE / WIDTH;
    using Part = Vector<T, WIDTH>;
    Part pieces[PARTS][ORDER];

    explicit Row(const Grid &grid) {
        for (int q = 0; q < ORDER; q++) {
            T row[SIZE];
            for (int i = 0; i < SIZE; i++)
                row[i] = grid.pieces[LAST][q][i / GROUP];
            for (int part = 0; part < PARTS; part++)
                pieces[part][q] = load<Part>(row + part * WIDTH);
        }
    }

    // The weights along the last axis, for a point at this offset in its cell.
    INLINE Part weights(int part, T offset) const {
        Part sum = pieces[part][ORDER - 1];
        UNROLL for (int q = ORDER - 2; q >= 0; q--) sum = sum * offset + pieces[part][q];
        return sum;
    }
};
