// All of Chebyshev interpolation on a line but the kernel. line.py says what these are twins of.
#define FAMILY Chebyshev
#define DIM 1
#include "basis.cpp"
#include "bounds.cpp"

// How a cloud x (systems, count) is interpolated. The nodes lie at `roots` in [-1, 1], in boxes
// that are at least `floor` wide. Row a of `lagrange` (size, degrees) holds the coefficients of the
// polynomial of node a.
struct Rule {
    int64_t size, degrees, systems;
    double floor;
    const real *roots, *lagrange;
};

namespace {

// The centre and the half-width of each system's box.
void set_frames(const real *corners, int64_t systems, double floor, real *frames) {
    for (int64_t i = 0; i < 2 * systems; i += 2) {
        frames[i] = corners[i] / 2 + corners[i + 1] / 2;
        frames[i + 1] = higher(corners[i + 1] / 2 - corners[i] / 2, real(floor / 2));
    }
}

// Numbers that lie `step` apart.
struct Strided {
    const real *data;
    int64_t step = 1;
    double operator[](int64_t i) const { return data[i * step]; }
};

// A matrix, with these steps between its rows and between its columns.
struct Matrix {
    const real *data;
    int64_t rows, columns, row_step, column_step;

    Matrix transposed() const { return {data, columns, rows, column_step, row_step}; }
    template <class Numbers> void multiply(Numbers vector, double *result) const {
        memset(result, 0, rows * sizeof(double));
        for (int64_t column = 0; column < columns; column++)
            for (int64_t row = 0; row < rows; row++)
                result[row] += data[row * row_step + column * column_step] * vector[column];
    }
};
Matrix dense(const real *data, int64_t rows, int64_t columns) {
    return {data, rows, columns, columns, 1};
}

// One channel of one system's values in the kernel's (systems, size, size, channels).
Matrix channel_of(const real *kernel, int64_t size, int64_t channels, int64_t system,
                  int64_t channel) {
    return {kernel + system * size * size * channels + channel, size, size, size * channels,
            channels};
}

void round_to(const double *numbers, int64_t count, double factor, real *result, int64_t step) {
    for (int64_t i = 0; i < count; i++)
        result[i * step] = real(numbers[i] * factor);
}

// result += a * b, for a with a step between its numbers.
void add_products(const real *a, int64_t step, const real *b, int64_t count, real *result) {
    const int64_t length = task_length(count, CHUNK), tasks = ceil_div(count, length);
    parallel_for(tasks, team_size(count / 32768), [&](int64_t task, int) {
        for (int64_t i = task * length, end = min(i + length, count); i < end; i++)
            result[i] += a[i * step] * b[i];
    });
}

} // namespace

// From a cloud, and its weights or null: the corners (systems, 2) of each box, the masses
// (systems, size) at its nodes, and both nodes of each pair of them, (systems, size, size).
EXPORT int to_nodes(const Rule &rule, const real *x, int64_t count, const real *weights,
                    real *corners, real *masses, real *targets, real *sources) {
    const int64_t size = rule.size, degrees = rule.degrees, systems = rule.systems;
    Buffer<real> frames(2 * systems), moments(systems * degrees);
    Buffer<double> product(size);
    if (!frames.data || !moments.data || !product.data || bounds(x, systems, count, corners))
        return OUT_OF_MEMORY;
    set_frames(corners, systems, rule.floor, frames.data);
    const double factor = weights ? 1 : 1.0 / count;
    if (sums(degrees, x, frames.data, 2, weights, systems, count, 1, factor, moments.data))
        return OUT_OF_MEMORY;
    for (int64_t system = 0; system < systems; system++) {
        dense(rule.lagrange, size, degrees)
            .multiply(Strided{&moments[system * degrees]}, product.data);
        round_to(product.data, size, 1, masses + system * size, 1);
        const int64_t first = system * size * size;
        for (int64_t a = 0; a < size; a++) {
            const real node = frames[2 * system] + frames[2 * system + 1] * rule.roots[a];
            for (int64_t b = 0; b < size; b++)
                targets[first + a * size + b] = sources[first + b * size + a] = node;
        }
    }
    return OK;
}

// The field (systems, count, channels) on the cloud, from what `to_nodes` gave and the kernel's
// values (systems, size, size, channels) on its pairs. It declines values that are NaN.
EXPORT int from_nodes(const Rule &rule, const real *x, int64_t count, const real *corners,
                      const real *masses, const real *kernel, int64_t channels, real *field) {
    const int64_t size = rule.size, systems = rule.systems;
    for (int64_t i = 0; i < systems * size * size * channels; i++)
        if (kernel[i] != kernel[i])
            return DECLINED;
    Buffer<real> frames(2 * systems), coefficients(systems * size * channels);
    Buffer<double> work(2 * size);
    if (!frames.data || !coefficients.data || !work.data)
        return OUT_OF_MEMORY;
    set_frames(corners, systems, rule.floor, frames.data);
    double *nodal = work.data, *c = nodal + size;
    for (int64_t system = 0; system < systems; system++) {
        for (int64_t channel = 0; channel < channels; channel++) {
            const Matrix k = channel_of(kernel, size, channels, system, channel);
            k.multiply(Strided{masses + system * size}, nodal);
            dense(rule.lagrange, size, size).transposed().multiply(nodal, c);
            round_to(c, size, 1, &coefficients[system * size * channels + channel], channels);
        }
    }
    return series(size, x, frames.data, 2, coefficients.data, systems, count, channels, 1, field);
}

// The gradients of x and of the kernel's values, from that of the field of `from_nodes` under equal
// weights. `slopes` is `lagrange` for the polynomials' derivatives. to_x may be null.
EXPORT int pull(const Rule &rule, const real *x, int64_t count, const real *corners,
                const real *masses, const real *kernel, int64_t channels, const real *slopes,
                const real *grad, real *to_x, real *to_kernel) {
    const int64_t size = rule.size, systems = rule.systems;
    // A particle moves as a target in each channel, and once as a source. Each is a series.
    const int64_t table = systems * size;
    Buffer<real> frames(2 * systems), moments(table * channels), rates(table * (channels + 1));
    Buffer<real> slope(to_x ? systems * count : 0);
    Buffer<double> work(4 * size);
    if (!frames.data || !moments.data || !rates.data || !slope.data || !work.data)
        return OUT_OF_MEMORY;
    set_frames(corners, systems, rule.floor, frames.data);
    if (sums(size, x, frames.data, 2, grad, systems, count, channels, 1, moments.data))
        return OUT_OF_MEMORY;
    double *to_nodal = work.data, *to_masses = to_nodal + size, *nodal = to_masses + size;
    double *product = nodal + size;
    for (int64_t system = 0; system < systems; system++) {
        const Strided mass{masses + system * size};
        auto set_rate = [&](int64_t row, const double *values, double factor) {
            dense(slopes, size, size).transposed().multiply(values, product);
            real *rate = &rates[row * table + system * size];
            round_to(product, size, factor / frames[2 * system + 1], rate, 1);
        };
        memset(to_masses, 0, size * sizeof(double));
        for (int64_t channel = 0; channel < channels; channel++) {
            const Matrix k = channel_of(kernel, size, channels, system, channel);
            const Strided moment{&moments[system * size * channels + channel], channels};
            dense(rule.lagrange, size, size).multiply(moment, to_nodal);
            k.transposed().multiply(to_nodal, product);
            real *to_k = to_kernel + (k.data - kernel);
            for (int64_t a = 0; a < size; a++) {
                to_masses[a] += product[a];
                for (int64_t b = 0; b < size; b++)
                    to_k[a * k.row_step + b * k.column_step] = real(to_nodal[a] * mass[b]);
            }
            k.multiply(mass, nodal);
            set_rate(channel, nodal, 1);
        }
        set_rate(channels, to_masses, 1.0 / count);
    }
    if (!to_x)
        return OK;
    auto evaluate = [&](int64_t row, real *result) {
        return series(size, x, frames.data, 2, &rates[row * table], systems, count, 1, 1, result);
    };
    if (evaluate(channels, to_x))
        return OUT_OF_MEMORY;
    for (int64_t channel = 0; channel < channels; channel++) {
        if (evaluate(channel, slope.data))
            return OUT_OF_MEMORY;
        add_products(grad + channel, channels, slope.data, systems * count, to_x);
    }
    return OK;
}

// The estimated error of the worst system, from masses and the kernel's values at 2 size + 1 nodes:
// the field's own, then those of the next size. `between` interpolates from the first to the
// second. It declines an error that is not finite.
EXPORT int estimate(const Rule &rule, const real *between, const real *masses, const real *kernel,
                    int64_t channels, real *result) {
    const int64_t size = rule.size, systems = rule.systems;
    const int64_t finer = size + 1, both = size + finer, values = both * both * channels;
    Buffer<double> work(both + 2 * finer);
    if (!work.data)
        return OUT_OF_MEMORY;
    double *nodal = work.data, *same = nodal + size, *found = same + finer, *other = found + finer;
    double worst = 0;
    for (int64_t system = 0; system < systems; system++) {
        const Strided own{masses + system * both}, fine{own.data + size};
        const double unit = unit_of(kernel + system * values, values);
        double errors = 0, squares = 0;
        auto square = [&](double number) { return (number / unit) * (number / unit); };
        for (int64_t channel = 0; channel < channels; channel++) {
            Matrix from_own = channel_of(kernel, both, channels, system, channel), rest = from_own;
            from_own.columns = size;
            rest.data += size * (rest.row_step + rest.column_step),
                rest.rows = rest.columns = finer;
            from_own.multiply(own, nodal); // This fills `same` too.
            dense(between, finer, size).multiply(nodal, found);
            rest.multiply(fine, other);
            for (int64_t a = 0; a < finer; a++) {
                const double share = __builtin_fabs(fine[a]);
                const Strided row{rest.data + a * rest.row_step, rest.column_step};
                errors += share * (square(same[a] - found[a]) + square(other[a] - same[a]));
                for (int64_t b = 0; b < finer; b++)
                    squares += share * square(row[b]) * fine[b];
            }
        }
        const double error = errors == 0 ? 0 : __builtin_sqrt(errors / __builtin_fabs(squares));
        if (!__builtin_isfinite(real(error)))
            return DECLINED;
        worst = max(worst, error);
    }
    *result = real(worst);
    return OK;
}
