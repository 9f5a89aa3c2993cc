// The arithmetic of a check against exact sums. probes.py says what these are twins of.
#include "elementary.h"

namespace {

// The points, or pairs of them, that are worth a thread.
constexpr int64_t CHUNK = 4096;

bool all_finite(const real *numbers, int64_t count) {
    for (int64_t i = 0; i < count; i++)
        if (!__builtin_isfinite(numbers[i]))
            return false;
    return true;
}

// Calls body(system) for each system, and returns a status other than OK if any call did.
template <class Body> int for_systems(int64_t systems, int64_t points, Body body) {
    int status = OK;
    parallel_for(systems, team_size(min(systems, systems * points / CHUNK)), [&](int64_t i, int) {
        if (const Status own = body(i))
            __atomic_store_n(&status, int(own), __ATOMIC_RELAXED);
    });
    return status;
}

// A stable argsort of numbers that are at least 0. Their bits are in the same order as they are, so
// it sorts by one byte after another. `order` has room for 2 count entries.
void argsort(const real *numbers, int64_t count, bool descending, int64_t *order) {
    int64_t *from = order, *to = order + count;
    for (int64_t i = 0; i < count; i++)
        from[i] = i;
    for (unsigned shift = 0; shift < 8 * sizeof(real); shift += 8) {
        auto digit = [&](int64_t row) {
            const int byte = bit_cast<UnsignedOf<SINGLE>::type>(numbers[row]) >> shift & 255;
            return descending ? 255 - byte : byte;
        };
        int64_t starts[257] = {};
        for (int64_t i = 0; i < count; i++)
            starts[digit(i) + 1]++;
        for (int i = 0; i < 256; i++)
            starts[i + 1] += starts[i];
        for (int64_t i = 0; i < count; i++)
            to[starts[digit(from[i])]++] = from[i];
        int64_t *sorted = to;
        to = from, from = sorted;
    }
}

// The distance of each point of x (count, dim) from the median of a few, on its farthest axis.
void set_remoteness(const real *x, int64_t count, int64_t dim, real *distances) {
    constexpr int FEW = 31;
    memset(distances, 0, count * sizeof(real));
    for (int64_t axis = 0; axis < dim; axis++) {
        real sorted[FEW] = {};
        int taken = 0;
        for (int64_t row = 0; row < count; row += ceil_div(count, FEW)) {
            int place = taken++;
            for (; place && x[row * dim + axis] < sorted[place - 1]; place--)
                sorted[place] = sorted[place - 1];
            sorted[place] = x[row * dim + axis];
        }
        for (int64_t row = 0; row < count; row++) {
            const real distance = __builtin_fabs(x[row * dim + axis] - sorted[(taken - 1) / 2]);
            distances[row] = max(distances[row], distance);
        }
    }
}

// As `cumsum` on a CPU: added in double precision, and rounded.
void set_running_sums(const real *terms, int64_t count, real *running) {
    double sum = 0;
    for (int64_t i = 0; i < count; i++)
        running[i] = real(sum += terms[i]);
}

// Draws `draws` rows at even quantiles of chances that belong to the rows in `order`, and adds to
// each row's expected number of draws. `running` holds the running sums of the chances.
void draw(const int64_t *order, const real *chances, const real *running, int64_t count,
          int64_t draws, int64_t *rows, real *expected) {
    const real total = running[count - 1];
    for (int64_t i = 0, place = 0; i < draws; i++) {
        const real level = (i + real(0.5)) / draws;
        while (place < count - 1 && running[place] < level * total)
            place++;
        rows[i] = order[place];
    }
    if (const real factor = draws / total; __builtin_isfinite(factor))
        for (int64_t i = 0; i < count; i++)
            expected[order[i]] += chances[i] * factor;
}

// The weighted median of numbers that are at least 0. `order` has room for 2 count entries.
real median(const real *numbers, const real *weights, int64_t count, int64_t *order) {
    argsort(numbers, count, false, order);
    double total = 0, running = 0;
    for (int64_t i = 0; i < count; i++)
        total += weights[order[i]];
    int64_t place = 0;
    while (place < count - 1 && real(running += weights[order[place]]) < real(total) / 2)
        place++;
    return numbers[order[place]];
}

double square(double x) { return x * x; }

} // namespace

// Probes among the points x (systems, count, dim), which have weights (systems, count): `body`
// through the body of each cloud, `tails` through its tails, and `ends`, which is 0 or 2 dim, at
// the ends of its axes. Each result is (systems, probes). It declines numbers that are not finite.
EXPORT int place(const real *all_x, const real *all_weights, int64_t systems, int64_t count,
                 int64_t dim, int64_t body, int64_t tails, int64_t ends, int64_t *all_rows,
                 real *shares, real *sampled) {
    const int64_t probes = body + tails + ends;
    return for_systems(systems, count, [&](int64_t system) {
        const real *x = all_x + system * count * dim, *weights = all_weights + system * count;
        if (!all_finite(x, count * dim) || !all_finite(weights, count))
            return DECLINED;
        Buffer<real> distances(count), chances(count), running(count), expected(count);
        Buffer<int64_t> order(2 * count);
        if (!distances.data || !chances.data || !running.data || !expected.data || !order.data)
            return OUT_OF_MEMORY;
        set_remoteness(x, count, dim, distances.data);
        argsort(distances.data, count, true, order.data);
        memset(expected.data, 0, count * sizeof(real));
        int64_t *rows = all_rows + system * probes;

        for (int64_t i = 0; i < count; i++)
            chances[i] = weights[order[i]];
        set_running_sums(chances.data, count, running.data);
        draw(order.data, chances.data, running.data, count, body, rows, expected.data);

        const real least = running[count - 1] / (16 * count) + real(1e-37);
        for (int64_t i = 0; i < count; i++)
            chances[i] /= max(running[i], least);
        set_running_sums(chances.data, count, running.data);
        draw(order.data, chances.data, running.data, count, tails, rows + body, expected.data);

        for (int64_t end = 0; end < ends; end++) {
            const real *axis = x + end % dim, sign = end < dim ? -1 : 1;
            int64_t best = 0;
            for (int64_t row = 1; row < count; row++)
                best = sign * axis[row * dim] > sign * axis[best * dim] ? row : best;
            rows[body + tails + end] = best;
            expected[best] += 1;
        }

        for (int64_t i = 0; i < probes; i++) {
            real times = expected[rows[i]];
            if (times >= 1) {
                times = 0;
                for (int64_t j = 0; j < probes; j++)
                    times += rows[j] == rows[i];
            }
            shares[system * probes + i] = times > 0 ? weights[rows[i]] / times : 0;
            sampled[system * probes + i] = max<real>(1 - times, 0);
        }
        return OK;
    });
}

// From the kernel's values (systems, probes, channels, count) at sources that have `masses`, and
// the probes' weights: the exact field (systems, probes, channels), the scale of the error at each
// probe, and the typical size of each system's kernel. It declines a kernel that is not finite, or
// that vanishes on a whole system.
EXPORT int reference(const real *kernel, const real *all_masses, const real *all_weights,
                     int64_t systems, int64_t probes, int64_t channels, int64_t count,
                     int64_t local, real *exact, real *scales, real *typical) {
    return for_systems(systems, probes * count, [&](int64_t system) {
        const real *masses = all_masses + system * count, *weights = all_weights + system * probes;
        // At each probe, the mean and the RMS of the kernel's size.
        Buffer<real> means(probes), sizes(probes);
        Buffer<double> squares(count);
        Buffer<int64_t> order(2 * probes);
        if (!means.data || !sizes.data || !squares.data || !order.data)
            return OUT_OF_MEMORY;
        for (int64_t probe = 0; probe < probes; probe++) {
            const int64_t first = (system * probes + probe) * channels;
            const double unit = unit_of(kernel + first * count, channels * count);
            memset(squares.data, 0, count * sizeof(double));
            for (int64_t channel = first; channel < first + channels; channel++) {
                const real *k = kernel + channel * count;
                double sum = 0;
                for (int64_t j = 0; j < count; j++) {
                    sum += double(k[j]) * masses[j];
                    squares[j] += square(k[j] * (1 / unit)) * (1.0 / channels);
                }
                exact[channel] = real(sum);
            }
            double mean = 0, mean_square = 0;
            for (int64_t j = 0; j < count; j++) {
                mean += __builtin_sqrt(squares[j]) * masses[j];
                mean_square += squares[j] * masses[j];
            }
            means[probe] = real(mean * unit);
            sizes[probe] = real(__builtin_sqrt(mean_square) * unit);
        }

        const double unit = unit_of(sizes.data, probes);
        double mean = 0, mean_square = 0;
        for (int64_t probe = 0; probe < probes; probe++) {
            mean += double(means[probe]) * weights[probe];
            mean_square += square(sizes[probe] / unit) * weights[probe];
        }
        if (!(mean_square > 0))
            return DECLINED;
        const real middle = median(means.data, weights, probes, order.data);
        const real rms = real(unit * __builtin_sqrt(mean_square));
        typical[system] = max(middle, real(mean / 10));
        for (int64_t probe = 0; probe < probes; probe++)
            scales[system * probes + probe] = local ? max(means[probe], middle) : rms;
        return OK;
    });
}

// The RMS of found - exact, each (systems, probes, channels), in units of the scales and of the
// typical size, and then both with two standard errors added: four numbers, each of its worst
// system. It declines one that is not finite.
EXPORT int errors(const real *found, const real *exact, const real *scales, const real *typical,
                  const real *weights, const real *sampled, int64_t systems, int64_t probes,
                  int64_t channels, real *worst) {
    memset(worst, 0, 4 * sizeof(real));
    for (int64_t system = 0; system < systems; system++) {
        for (int kind = 0; kind < 2; kind++) {
            double total = 0, variance = 0;
            for (int64_t probe = system * probes; probe < (system + 1) * probes; probe++) {
                const double scale = kind ? typical[system] : scales[probe];
                double term = 0;
                for (int64_t i = probe * channels; i < (probe + 1) * channels; i++)
                    if (const double gap = double(found[i]) - exact[i]; gap != 0)
                        term += square(gap / scale) / channels * weights[probe];
                total += term, variance += square(term) * sampled[probe];
            }
            const double most = total + 2 * __builtin_sqrt(variance);
            if (!__builtin_isfinite(real(most)))
                return DECLINED;
            worst[kind] = max(worst[kind], real(__builtin_sqrt(total)));
            worst[kind + 2] = max(worst[kind + 2], real(__builtin_sqrt(most)));
        }
    }
    return OK;
}
