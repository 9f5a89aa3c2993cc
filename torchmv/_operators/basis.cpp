// The sums of a basis over particles, and a series in it at particles: the twins of basis.py.
//
// Arrays are contiguous. The lanes of a vector hold different particles.
#include "newton.h"

#ifndef FAMILY
#define FAMILY Hermite
#endif
#ifndef DIM
#define DIM 2
#endif

namespace {

constexpr int WIDTH = GROUP * LANES;
// The rows and columns of a tile of coefficients, whose running sums fill the registers.
#if defined(__AVX512F__) || defined(__aarch64__)
constexpr int ROWS = 4;
#else
constexpr int ROWS = 2;
#endif
constexpr int COLUMNS = 6;
// The groups of particles that pass through a tile of sums while it is in registers.
constexpr int BLOCK = DIM == 1 ? 1 : 64 / LANES;
// Sums over this many particles are taken in `real`, and then added up in double.
constexpr int64_t CHUNK = 128 * WIDTH;

constexpr int64_t to_the(int64_t base, int n) { return n ? base * to_the(base, n - 1) : 1; }

// Every `stride`-th number from `from` on, as far as `count` of them go, and then `filler`.
__attribute__((noinline)) Group gather(const real *from, int64_t stride, int64_t count,
                                       real filler) {
    real numbers[WIDTH];
    EACH(i) store(numbers + i * LANES, broadcast(filler));
    count = min<int64_t>(count, WIDTH);
    if (stride == 1) {
        memcpy(numbers, from, count * sizeof(real));
    } else {
        for (int p = 0; p < count; p++)
            numbers[p] = from[p * stride];
    }
    return load<Group>(numbers);
}

// A vector whose lane l is number place(l) of C vectors. The compiler makes shuffles of this.
template <int C, class Place> INLINE Reals select(const Reals *vectors, Place place) {
    Reals result = vectors[0];
    UNROLL for (int c = 1; c < C; c++) {
        Reals merged;
        UNROLL for (int l = 0; l < LANES; l++) {
            const int vector = place(l) / LANES, lane = place(l) % LANES;
            merged[l] = vector == c ? vectors[c][lane] : result[c == 1 ? lane : l];
        }
        result = merged;
    }
    return result;
}

// From a group's rows of C numbers to its C columns, and back.
template <int C> INLINE void to_columns(const real *rows, Group *columns) {
    EACH(i) {
        Reals vectors[C];
        UNROLL for (int c = 0; c < C; c++) vectors[c] = load(rows + (i * C + c) * LANES);
        UNROLL for (int c = 0; c < C; c++) {
            columns[c][i] = select<C>(vectors, [&](int l) INLINED { return l * C + c; });
        }
    }
}
template <int C> INLINE void to_rows(const Group *columns, real *rows) {
    EACH(i) {
        Reals vectors[C];
        UNROLL for (int c = 0; c < C; c++) vectors[c] = columns[c][i];
        UNROLL for (int c = 0; c < C; c++) {
            auto place = [&](int l)
                             INLINED { return (c * LANES + l) % C * LANES + (c * LANES + l) / C; };
            store(rows + (i * C + c) * LANES, select<C>(vectors, place));
        }
    }
}

// The particles of one system, and its map to the standard cube.
struct Cloud {
    const real *x;
    real centre[DIM], inverse_scale[DIM];

    // u becomes the coordinates of the particles from `first` on. Lanes from `end` on hold 0.
    INLINE void standard(int64_t first, int64_t end, Group *u) const {
        if (end - first >= WIDTH) {
            to_columns<DIM>(x + first * DIM, u);
        } else {
            for (int axis = 0; axis < DIM; axis++)
                u[axis] = gather(x + first * DIM + axis, DIM, end - first, centre[axis]);
        }
        UNROLL for (int axis = 0; axis < DIM; axis++) {
            EACH(i) u[axis][i] = (u[axis][i] - centre[axis]) * inverse_scale[axis];
        }
    }
};

INLINE Group ones() {
    Group group;
    EACH(i) group[i] = broadcast(real(1));
    return group;
}

// One channel of the particles' values, which are 1 if there are none. Lanes from `end` on hold 0.
INLINE Group amplitudes(const real *values, int64_t channels, int64_t first, int64_t end) {
    if (!values) {
        const Group all = ones();
        return end - first >= WIDTH
                   ? all
                   : gather(reinterpret_cast<const real *>(&all), 1, end - first, 0);
    }
    if (channels > 1 || end - first < WIDTH)
        return gather(values + first * channels, channels, end - first, 0);
    Group group;
    to_columns<1>(values + first, &group);
    return group;
}

// What both passes are given. A frame is a centre and a scale, each of DIM numbers.
struct Problem {
    FAMILY family;
    const real *x, *frames;
    int64_t frame_stride, count, channels;

    int64_t functions() const { return to_the(family.size, DIM); }
    Cloud cloud(int64_t system) const {
        const real *frame = frames + system * frame_stride;
        Cloud cloud{x + system * count * DIM, {}, {}};
        for (int axis = 0; axis < DIM; axis++)
            cloud.centre[axis] = frame[axis], cloud.inverse_scale[axis] = 1 / frame[DIM + axis];
        return cloud;
    }
    // Threads are worth waking for about this many products each.
    int team(int64_t systems, int64_t tasks) const {
        return team_size(min(tasks, systems * count * channels * (functions() + 16) / 200000));
    }
    // The factor that each product of terms lacks.
    void scales(double *result) const {
        for (int k = 0; k < family.size; k++)
            result[k] = family.scale(k);
        for (int64_t k = functions() - 1; DIM > 1 && k >= 0; k--) {
            result[k] = 1;
            for (int64_t axis = 0, rest = k; axis < DIM; axis++, rest /= family.size)
                result[k] *= family.scale(int(rest % family.size));
        }
    }
    // table[k * stride] becomes the k-th term.
    __attribute__((noinline)) void tabulate(const Group &u, const Group &amplitude, Group *table,
                                            int stride) const {
        family.terms(u, amplitude, [&](int k, const Group &term) INLINED {
            EACH(i) table[k * stride][i] = term[i];
        });
    }
};

// totals[r][c] += the sum over a block's `length` vectors of rows[r] * columns[c].
template <int C>
void add_tile(const Reals *rows, const Reals *columns, int length, Reals *totals, int stride) {
    Reals tile[ROWS][C];
    UNROLL for (int r = 0; r < ROWS; r++) {
        UNROLL for (int c = 0; c < C; c++) tile[r][c] = totals[r * stride + c];
    }
    for (int p = 0; p < length; p++) {
        UNROLL for (int c = 0; c < C; c++) {
            Reals column = columns[c * BLOCK * GROUP + p];
            UNROLL for (int r = 0; r < ROWS; r++) tile[r][c] +=
                rows[r * BLOCK * GROUP + p] * column;
        }
    }
    UNROLL for (int r = 0; r < ROWS; r++) {
        UNROLL for (int c = 0; c < C; c++) totals[r * stride + c] = tile[r][c];
    }
}

// Adds one block of particles to the sums. These are a matrix, with a column for each function of
// the last axis, and a row for each product of functions of the other axes.
[[maybe_unused]] void add_block(const Problem &problem, Cloud cloud, const real *values,
                                int64_t first, int64_t end, Group *tables, Reals *totals) {
    const int size = problem.family.size, rows = int(to_the(size, DIM - 1));
    const int groups = int(min<int64_t>(BLOCK, ceil_div(end - first, WIDTH)));
    for (int g = 0; g < groups; g++, first += WIDTH) {
        Group u[DIM];
        cloud.standard(first, end, u);
        for (int axis = 0; axis < DIM; axis++) {
            Group amplitude = axis ? ones() : amplitudes(values, problem.channels, first, end);
            Group *table = tables + axis * size * BLOCK + g;
            problem.tabulate(u[axis], amplitude, table, BLOCK);
        }
    }
    const Group *last = tables + (DIM - 1) * size * BLOCK;
    // The last tile of rows may run over the end, into room that is there and is never read out.
    for (int row = 0; row < rows; row += ROWS) {
        Group products[ROWS * BLOCK];
        for (int r = 0; DIM == 3 && r < ROWS; r++) {
            const Group *a = tables + (row + r) / size * BLOCK;
            const Group *b = tables + (size + (row + r) % size) * BLOCK;
            for (int g = 0; g < groups; g++)
                EACH(i) products[r * BLOCK + g][i] = a[g][i] * b[g][i];
        }
        const Reals *left = (DIM == 3 ? products : tables + row * BLOCK)->vectors;
        for (int column = 0, tiles = int(ceil_div(size, COLUMNS)); tiles; tiles--) {
            static constexpr decltype(&add_tile<1>) by_width[] = {
                add_tile<1>, add_tile<2>, add_tile<3>, add_tile<4>, add_tile<5>, add_tile<6>};
            int width = (size - column) / tiles;
            by_width[width - 1](left, last[column * BLOCK].vectors, groups * GROUP,
                                totals + int64_t(row) * size + column, size);
            column += width;
        }
    }
}

// On a line each term is added as the recurrence gives it.
[[maybe_unused]] void add_line(const Problem &problem, Cloud cloud, const real *values,
                               int64_t first, int64_t end, Reals *totals) {
    for (; first < end; first += WIDTH) {
        Group amplitude = amplitudes(values, problem.channels, first, end);
        Group u[DIM];
        cloud.standard(first, end, u);
        problem.family.terms(u[0], amplitude, [&](int k, const Group &term) INLINED {
            totals[k] += (term[0] + term[1]) + (term[2] + term[3]);
        });
    }
}

// The same in Newton's form. `totals` has room for one term more.
template <class Family>
void add_newton(const Newton<Family> &newton, const Problem &problem, Cloud cloud,
                const real *values, int64_t first, int64_t end, Reals *totals) {
    const int size = problem.family.size;
    cloud.inverse_scale[0] *= Shape<Family>::STRETCH;
    for (; first < end; first += WIDTH) {
        Group amplitude = amplitudes(values, problem.channels, first, end), v[DIM];
        cloud.standard(first, end, v);
        newton.add(size, v[0], amplitude, totals);
    }
}

// result += R rows of the coefficients, from `row` on, times their functions.
template <int R>
INLINE void add_rows(const real *c, int size, int row, const Group *tables, Group &result) {
    const Group *last = tables + size;
    c += int64_t(row) * size;
    Group inner[R];
    UNROLL for (int r = 0; r < R; r++) EACH(i) inner[r][i] = c[r * size] * last[0][i];
    for (int k = 1; k < size; k++) {
        UNROLL for (int r = 0; r < R; r++) EACH(i) inner[r][i] += c[r * size + k] * last[k][i];
    }
    UNROLL for (int r = 0; r < R; r++) EACH(i) result[i] += inner[r][i] * tables[row + r][i];
}

// The series with coefficients c at one group of particles, given the terms of its last `AXES`.
template <int AXES> INLINE Group contract(const real *c, int size, const Group *tables) {
    Group result = {};
    if constexpr (AXES == 1) {
        for (int k = 0; k < size; k++)
            EACH(i) result[i] += c[k] * tables[k][i];
    } else if constexpr (AXES == 2) {
        int row = 0;
        for (; row + ROWS <= size; row += ROWS)
            add_rows<ROWS>(c, size, row, tables, result);
        for (; ROWS > 2 && row + 2 <= size; row += 2)
            add_rows<2>(c, size, row, tables, result);
        if (row < size)
            add_rows<1>(c, size, row, tables, result);
    } else {
        for (int k = 0; k < size; k++) {
            Group plane = contract<2>(c + int64_t(k) * size * size, size, tables + size);
            EACH(i) result[i] += plane[i] * tables[k][i];
        }
    }
    return result;
}

// Writes the channels of `count` particles, at most a group of them.
INLINE void write(Group *columns, int64_t channels, int64_t count, real *rows) {
    if (count == WIDTH && channels == 1)
        return to_rows<1>(columns, rows);
    if (channels == 1)
        return void(memcpy(rows, columns, count * sizeof(real)));
    // The slopes of one channel, or a force.
    if (count == WIDTH && channels == DIM)
        return to_rows<DIM>(columns, rows);
    // The slopes of a force in the plane.
    if (count == WIDTH && DIM == 2 && channels == 4)
        return to_rows<4>(columns, rows);
    for (int64_t channel = 0; channel < channels; channel++)
        for (int64_t p = 0; p < count; p++)
            rows[p * channels + channel] = columns[channel][int(p / LANES)][p % LANES];
}

// The series at the particles from `first` to `end`, for coefficients c (channels, functions).
void evaluate(const Problem &problem, Cloud cloud, const real *c, int64_t first, int64_t end,
              Group *tables, real *result) {
    const int size = problem.family.size;
    const int64_t channels = problem.channels, functions = problem.functions();
    Group *columns = tables + DIM * size;
    for (; first < end; first += WIDTH) {
        Group u[DIM];
        cloud.standard(first, end, u);
        if (DIM == 1 && channels == 1) {
            Group sum = {};
            problem.family.terms(u[0], ones(), [&](int k, const Group &term) INLINED {
                EACH(i) sum[i] += c[k] * term[i];
            });
            EACH(i) columns[0][i] = sum[i];
        } else {
            for (int axis = 0; axis < DIM; axis++)
                problem.tabulate(u[axis], ones(), tables + axis * size, 1);
            for (int64_t channel = 0; channel < channels; channel++)
                columns[channel] = contract<DIM>(c + channel * functions, size, tables);
        }
        write(columns, channels, min<int64_t>(WIDTH, end - first), result + first * channels);
    }
}

// A series of one channel on a line, from its coefficients in Newton's form.
template <class Family>
void evaluate_newton(const Newton<Family> &newton, int size, Cloud cloud, const real *c,
                     int64_t first, int64_t end, real *result) {
    cloud.inverse_scale[0] *= Shape<Family>::STRETCH;
    for (; first < end; first += WIDTH) {
        Group v[DIM];
        cloud.standard(first, end, v);
        Group sum = newton.series(size, v[0], c);
        write(&sum, 1, min<int64_t>(WIDTH, end - first), result + first);
    }
}

template <class Family> [[maybe_unused]] const Newton<Family> NEWTON;

// Calls use(newton) and returns true if so many functions have Newton's form.
template <class Family, class Use> bool in_newton_form(const Family &family, Use use) {
    if constexpr (DIM == 1 && Shape<Family>::EXISTS) {
        if (family.size <= Newton<Family>::MOST)
            return use(NEWTON<Family>), true;
    }
    return false;
}

} // namespace

// x (systems, count, DIM) and values (systems, count, channels), or null, give `factor` times
// their sums, (systems, size^DIM, channels). Systems share one frame if frame_stride is 0.
EXPORT int sums(int64_t size, const real *x, const real *frames, int64_t frame_stride,
                const real *values, int64_t systems, int64_t count, int64_t channels, double factor,
                real *result) {
    const Problem problem{FAMILY(int(size)), x, frames, frame_stride, count, channels};
    const int64_t functions = problem.functions(), outputs = functions * channels;
    // A system is cut into parts of whole chunks, whose sums take at most 8 MB.
    const int64_t most = max<int64_t>(1, min<int64_t>(512, (1 << 20) / (systems * outputs)));
    const int64_t length = ceil_div(ceil_div(count, most), CHUNK) * CHUNK;
    const int64_t parts = ceil_div(count, length);
    const int team = problem.team(systems, systems * parts);
    const int64_t table_room = (DIM * size + ROWS) * BLOCK, total_room = functions + ROWS * size;
    Buffer<Group> all_tables(team * table_room);
    Buffer<Reals> all_totals(team * total_room);
    Buffer<double> partial(systems * parts * outputs), scales(functions);
    if (!all_tables.data || !all_totals.data || !partial.data || !scales.data)
        return OUT_OF_MEMORY;
    if (DIM > 1)
        memset(all_tables.data, 0, team * table_room * sizeof(Group));

    parallel_for(systems * parts, team, [&](int64_t task, int member) {
        const int64_t system = task / parts, start = task % parts * length;
        const Cloud cloud = problem.cloud(system);
        Reals *totals = &all_totals[member * total_room];
        double *own = &partial[task * outputs];
        memset(own, 0, outputs * sizeof(double));
        for (int64_t first = start; first < min(start + length, count); first += CHUNK) {
            const int64_t end = min(first + CHUNK, count);
            for (int64_t channel = 0; channel < channels; channel++) {
                const real *v = values ? values + system * count * channels + channel : nullptr;
                memset(totals, 0, total_room * sizeof(Reals));
                if constexpr (DIM == 1) {
                    auto add = [&](const auto &newton) {
                        add_newton(newton, problem, cloud, v, first, end, totals);
                    };
                    if (!in_newton_form(problem.family, add))
                        add_line(problem, cloud, v, first, end, totals);
                } else {
                    for (int64_t p = first; p < end; p += BLOCK * WIDTH)
                        add_block(problem, cloud, v, p, end, &all_tables[member * table_room],
                                  totals);
                }
                for (int64_t k = 0; k < functions; k++)
                    own[k * channels + channel] += sum_lanes<real>(totals[k]);
            }
        }
    });

    problem.scales(scales.data);
    for (int64_t system = 0; system < systems; system++) {
        double *total = &partial[system * parts * outputs];
        for (int64_t part = 1; part < parts; part++)
            for (int64_t i = 0; i < outputs; i++)
                total[i] += total[part * outputs + i];
        const bool scaled = in_newton_form(problem.family, [&](const auto &newton) {
            for (int64_t channel = 0; channel < channels; channel++)
                newton.to_moments(int(size), total + channel, channels);
        });
        for (int64_t k = 0; k < functions; k++)
            for (int64_t i = k * channels; i < (k + 1) * channels; i++)
                result[system * outputs + i] = real(total[i] * (scaled ? 1 : scales[k]) * factor);
    }
    return OK;
}

// x (systems, count, DIM) and coefficients (systems, size^DIM, channels) give `factor` times the
// series, (systems, count, channels).
EXPORT int series(int64_t size, const real *x, const real *frames, int64_t frame_stride,
                  const real *coefficients, int64_t systems, int64_t count, int64_t channels,
                  double factor, real *result) {
    const Problem problem{FAMILY(int(size)), x, frames, frame_stride, count, channels};
    const int64_t functions = problem.functions(), inputs = functions * channels;
    const int64_t length = task_length(count, DIM == 1 ? CHUNK : CHUNK / 4);
    const int64_t parts = ceil_div(count, length);
    const int team = problem.team(systems, systems * parts);
    prefer_huge_pages(result, systems * count * channels);
    auto by_newton = [&](const auto &newton) {
        parallel_for(systems * parts, team, [&](int64_t task, int) {
            const int64_t system = task / parts, first = task % parts * length;
            real c[Hermite::SHORT + 1];
            newton.from_coefficients(int(size), coefficients + system * size, factor, c);
            evaluate_newton(newton, int(size), problem.cloud(system), c, first,
                            min(first + length, count), result + system * count);
        });
    };
    if (channels == 1 && in_newton_form(problem.family, by_newton))
        return OK;

    const int64_t table_room = DIM * size + channels;
    Buffer<Group> all_tables(team * table_room);
    Buffer<real> scaled(systems * inputs);
    Buffer<double> scales(functions);
    if (!all_tables.data || !scaled.data || !scales.data)
        return OUT_OF_MEMORY;

    problem.scales(scales.data);
    for (int64_t first = 0; first < systems * inputs; first += inputs)
        for (int64_t channel = 0; channel < channels; channel++)
            for (int64_t k = 0; k < functions; k++)
                scaled[first + channel * functions + k] =
                    real(coefficients[first + k * channels + channel] * scales[k] * factor);

    parallel_for(systems * parts, team, [&](int64_t task, int member) {
        const int64_t system = task / parts, first = task % parts * length;
        evaluate(problem, problem.cloud(system), &scaled[system * inputs], first,
                 min(first + length, count), &all_tables[member * table_room],
                 result + system * count * channels);
    });
    return OK;
}
