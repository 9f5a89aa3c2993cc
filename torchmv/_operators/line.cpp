// All of Chebyshev interpolation on a line but the kernel, in one call before it and one after.
// line.py says what these are twins of.
#define FAMILY Chebyshev
#define DIM 1
#include "basis.cpp"
#include "bounds.cpp"

namespace {

// The centre and the half-width of each system's box, which is at least `floor` wide.
void set_frames(const real *corners, int64_t systems, double floor, real *frames) {
    for (int64_t i = 0; i < 2 * systems; i += 2) {
        frames[i] = corners[i] / 2 + corners[i + 1] / 2;
        frames[i + 1] = higher(corners[i + 1] / 2 - corners[i] / 2, real(floor / 2));
    }
}

// result = matrix * vector, for a square matrix with these steps between rows and between columns.
void multiply(int64_t size, const real *matrix, int64_t row_step, int64_t column_step,
              const real *vector, double *result) {
    memset(result, 0, size * sizeof(double));
    for (int64_t column = 0; column < size; column++)
        for (int64_t row = 0; row < size; row++)
            result[row] += double(matrix[row * row_step + column * column_step]) * vector[column];
}

} // namespace

// From x (systems, count), and its weights or null: the corners (systems, 2) of each box, the
// masses (systems, size) at its nodes, and both nodes of each pair of them, (systems, size, size).
// Row a of `lagrange` holds the coefficients of the polynomial of roots[a].
EXPORT int to_nodes(int64_t size, const real *lagrange, double floor,
                    const real *x, int64_t systems, int64_t count, const real *roots, const real *weights,
                    real *corners, real *masses, real *targets, real *sources) {
    Buffer<real> frames(2 * systems), moments(systems * size);
    Buffer<double> product(size);
    if (!frames.data || !moments.data || !product.data || bounds(x, systems, count, corners))
        return OUT_OF_MEMORY;
    set_frames(corners, systems, floor, frames.data);
    const double factor = weights ? 1 : 1.0 / count;
    if (sums(size, x, frames.data, 2, weights, systems, count, 1, factor, moments.data))
        return OUT_OF_MEMORY;
    for (int64_t system = 0; system < systems; system++) {
        multiply(size, lagrange, size, 1, &moments[system * size], product.data);
        const int64_t first = system * size * size;
        for (int64_t a = 0; a < size; a++) {
            masses[system * size + a] = real(product[a]);
            const real node = frames[2 * system] + frames[2 * system + 1] * roots[a];
            for (int64_t b = 0; b < size; b++)
                targets[first + a * size + b] = sources[first + b * size + a] = node;
        }
    }
    return OK;
}

// The field (systems, count, channels) at x, from what `to_nodes` gave and the kernel's values
// (systems, size, size, channels) on its pairs. It declines values that are NaN.
EXPORT int from_nodes(int64_t size, const real *lagrange, double floor, const real *x,
                      int64_t systems, int64_t count, const real *corners, const real *masses,
                      const real *kernel, int64_t channels, real *field) {
    for (int64_t i = 0; i < systems * size * size * channels; i++)
        if (kernel[i] != kernel[i])
            return DECLINED;
    Buffer<real> frames(2 * systems), nodal(size), coefficients(systems * size * channels);
    Buffer<double> product(size);
    if (!frames.data || !nodal.data || !coefficients.data || !product.data)
        return OUT_OF_MEMORY;
    set_frames(corners, systems, floor, frames.data);
    for (int64_t system = 0; system < systems; system++) {
        for (int64_t channel = 0; channel < channels; channel++) {
            const real *values = kernel + system * size * size * channels + channel;
            multiply(size, values, size * channels, channels, masses + system * size, product.data);
            for (int64_t a = 0; a < size; a++)
                nodal[a] = real(product[a]);
            multiply(size, lagrange, 1, size, nodal.data, product.data);
            for (int64_t k = 0; k < size; k++)
                coefficients[(system * size + k) * channels + channel] = real(product[k]);
        }
    }
    return series(size, x, frames.data, 2, coefficients.data, systems, count, channels, 1, field);
}
