// A small matrix applied along one axis of an array: the twin of axis.py.
#include "common.h"

// result (before, rows, after) = matrix (rows, columns) times array (before, columns, after).
EXPORT int along(const real *matrix, int64_t rows, int64_t columns, int64_t row_step,
                 int64_t column_step, const real *array, int64_t before, int64_t after,
                 real *result) {
    // The lanes of a vector hold different rows. Several vectors are summed side by side, since
    // each sum waits for its last term.
    constexpr int VECTORS = 3, TILE = VECTORS * LANES;
    const int64_t height = ceil_div(rows, TILE) * TILE;
    const Buffer<real> table(columns * height);
    if (!table.data)
        return OUT_OF_MEMORY;
    for (int64_t column = 0; column < columns; column++)
        for (int64_t row = 0; row < height; row++)
            table[column * height + row] =
                row < rows ? matrix[row * row_step + column * column_step] : 0;

    for (int64_t i = 0; i < before; i++) {
        for (int64_t j = 0; j < after; j++) {
            const real *from = array + i * columns * after + j;
            real *to = result + i * rows * after + j;
            for (int64_t first = 0; first < rows; first += TILE) {
                Reals sums[VECTORS] = {};
                for (int64_t column = 0; column < columns; column++) {
                    const real *entries = &table[column * height + first];
                    UNROLL for (int v = 0; v < VECTORS; v++) {
                        sums[v] += load(entries + v * LANES) * from[column * after];
                    }
                }
                real tile[TILE];
                UNROLL for (int v = 0; v < VECTORS; v++) store(tile + v * LANES, sums[v]);
                for (int64_t row = first; row < min(first + TILE, rows); row++)
                    to[row * after] = tile[row - first];
            }
        }
    }
    return OK;
}
