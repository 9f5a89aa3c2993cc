// Normal noise, alone or added to an Euler step: the twins of noise.py.
//
// A block is 64 particles of `dim` components, side by side in memory. One call of the generator
// serves a number in the first half of a block and the number at the same place in the second.
#include "elementary.h"

namespace {

constexpr int HALF = 32;
// Vectors that go through the generator side by side, since each round waits for the last.
constexpr int GROUP = min(4, HALF / LANES);
// The numbers that they give.
constexpr int RUN = 2 * GROUP * LANES;
#define EACH(i) UNROLL for (int i = 0; i < GROUP; i++)

using Words = Vector<uint32_t>;
using Integers = Vector<int32_t>;

// Threefry-2x32 with 13 rounds. x0 and x1 hold the counters, and receive the random words.
INLINE void threefry(const Words *key0, const Words *key1, Words *x0, Words *x1) {
    constexpr int rotations[] = {13, 15, 26, 6, 17, 29, 16, 24};
    Words schedule[GROUP][3];
    EACH(i) {
        Words k0 = key0[i], k1 = key1[i];
        schedule[i][0] = k0, schedule[i][1] = k1, schedule[i][2] = k0 ^ k1 ^ 0x1BD11BDA;
        x0[i] += k0, x1[i] += k1;
    }
    UNROLL for (int round = 0; round < 13; round++) {
        const int r = rotations[round % 8], turn = round / 4 + 1;
        EACH(i) {
            x0[i] += x1[i];
            x1[i] = ((x1[i] << r) | (x1[i] >> (32 - r))) ^ x0[i];
            if (round % 4 == 3) {
                x0[i] += schedule[i][turn % 3];
                x1[i] += schedule[i][(turn + 1) % 3] + uint32_t(turn);
            }
        }
    }
}

// Two standard normal numbers from two words, of which the second is an angle: 2^32 make a turn.
INLINE Wave box_muller(Words word, Words turn) {
    Reals uniform = (convert<Reals>(bit_cast<Integers>(word & 0x7FFFFFFF)) + real(0.5)) * 0x1p-31f;
    Reals radius = square_root(logarithm(uniform) * -2);
    // A quarter of the angle is small, and is doubled twice.
    Wave quarter = small_wave(convert<Reals>(bit_cast<Integers>(turn)) * real(PI * 0x1p-33));
    Reals twice = quarter.sin + quarter.sin;
    Wave half = {1 - twice * quarter.sin, twice * quarter.cos};
    Reals chord = (radius + radius) * half.sin;
    return {radius - chord * half.sin, chord * half.cos};
}

// For each number in half a block: its component's key, and its particle's place in the block.
struct Generator {
    int64_t length;
    Buffer<uint32_t> table;

    explicit Generator(int64_t dim, int64_t copies)
        : length(HALF * dim), table(3 * length * copies) {}

    void set_keys(int64_t copy, const uint32_t *keys) const {
        uint32_t *key0 = &table[3 * length * copy], *key1 = key0 + length, *place = key1 + length;
        for (int64_t particle = 0, e = 0, dim = length / HALF; particle < HALF; particle++)
            for (int64_t axis = 0; axis < dim; axis++, e++)
                key0[e] = keys[2 * axis], key1[e] = keys[2 * axis + 1],
                place[e] = uint32_t(particle);
    }

    // The standard normal numbers of `blocks` blocks from `first` on. If the first `needed` of
    // them are less than half a block, the others may be left out. It calls meanwhile(e) for each e
    // in steps of RUN numbers.
    template <class Meanwhile>
    void draw(int64_t copy, int64_t system, int64_t first, int64_t blocks, int64_t needed,
              real *result, Meanwhile meanwhile) const {
        const uint32_t *key0 = &table[3 * length * copy], *key1 = key0 + length;
        const int64_t half = length, end = min(half, needed);
        // Two short loops keep more work in flight than one long one. Words wait in `result`.
        for (int64_t e = 0; e < end; e += GROUP * LANES) {
            Words k0[GROUP], k1[GROUP], places[GROUP];
            EACH(i) {
                const int64_t at = e + i * LANES;
                k0[i] = load<Words>(key0 + at), k1[i] = load<Words>(key1 + at);
                places[i] = load<Words>(key1 + half + at);
            }
            for (int64_t block = 0; block < blocks; block++) {
                Words x0[GROUP], x1[GROUP];
                EACH(i) {
                    x0[i] = places[i] + uint32_t((first + block) * HALF);
                    x1[i] = Words{} + uint32_t(system);
                }
                threefry(k0, k1, x0, x1);
                real *to = result + 2 * half * block + e;
                EACH(i) store(to + i * LANES, x0[i]), store(to + half + i * LANES, x1[i]);
            }
        }
        for (int64_t block = 0; block < blocks; block++) {
            for (int64_t e = 0; e < end; e += GROUP * LANES) {
                real *to = result + 2 * half * block + e;
                meanwhile(2 * (half * block + e));
                Wave z[GROUP];
                EACH(i)
                z[i] = box_muller(load<Words>(to + i * LANES), load<Words>(to + half + i * LANES));
                EACH(i) store(to + i * LANES, z[i].cos), store(to + half + i * LANES, z[i].sin);
            }
        }
    }
};

// An array that has either a row for each particle, or one row for each system, or is null.
struct Operand {
    const real *data;
    bool full;

    // `length` numbers from particle `first` on. `room` receives the repeats of a single row.
    const real *rows(int64_t system, int64_t count, int64_t dim, int64_t first, int64_t length,
                     real absent, real *room, bool filled) const {
        if (full)
            return data + (system * count + first) * dim;
        if (filled)
            return room;
        for (int64_t e = 0; e < dim; e++)
            room[e] = data ? data[system * dim + e] : absent;
        for (int64_t done = dim; done < length; done *= 2)
            memcpy(room + done, room, min(done, length - done) * sizeof(real));
        return room;
    }
};

// result = (start + velocity * h) + b * (z * deviation), on `length` numbers.
INLINE void combine(const real *start, const real *velocity, real h, const real *b, const real *z,
                    real deviation, int64_t length, real *result) {
    auto step = [&](auto read) INLINED {
        return (read(start) + read(velocity) * h) + read(b) * (read(z) * deviation);
    };
    int64_t e = 0;
    for (; e + LANES <= length; e += LANES)
        store(result + e, step([&](const real *from) INLINED { return load(from + e); }));
    if (e == length)
        return;
    // The rest goes through the same arithmetic, so that rounding never depends on the place.
    const size_t bytes = (length - e) * sizeof(real);
    Reals rest = step([&](const real *from) INLINED {
        Reals part = {};
        memcpy(&part, from + e, bytes);
        return part;
    });
    memcpy(result + e, &rest, bytes);
}

} // namespace

// For each of `draws` sets of keys (dim, 2) and times h, and particles from `offset` on:
// result (draws, systems, count, dim) = start + velocity * h + factor * b * sqrt(h) * noise.
// A null start or velocity is 0, and a null b is 1. Bit i of `full` tells whether the i-th of these
// three has a row for each particle.
EXPORT int update(const real *start, const real *velocity, const real *b, int64_t full,
                  double factor, const real *h, const uint32_t *keys, int64_t draws,
                  int64_t systems, int64_t offset, int64_t count, int64_t dim, real *result) {
    const Operand operands[] = {
        {start, bool(full & 1)}, {velocity, bool(full & 2)}, {b, bool(full & 4)}};
    // Particles are numbered from the start of the first one's block. A batch of them fits in
    // cache.
    const int64_t skipped = offset % (2 * HALF), end = skipped + count;
    const int64_t batch = 2 * HALF * max<int64_t>(1, 8 / dim), room = batch * dim;
    const int64_t length = task_length(end, batch * max<int64_t>(1, 8192 / room));
    const int64_t parts = ceil_div(end, length), tasks = draws * systems * parts;
    const int team = team_size(min(tasks, draws * systems * end * dim / 8192));
    const Generator generator(dim, team);
    Buffer<real> space(4 * room * team);
    Buffer<int64_t> keyed(team);
    if (!generator.table.data || !space.data || !keyed.data)
        return OUT_OF_MEMORY;
    for (int member = 0; member < team; member++)
        keyed[member] = -1;

    prefer_huge_pages(result, draws * systems * count * dim);
    parallel_for(tasks, team, [&](int64_t task, int member) {
        const int64_t row = task / parts, draw = row / systems, system = row % systems;
        if (keyed[member] != draw)
            generator.set_keys(member, keys + 2 * dim * (keyed[member] = draw));
        const real deviation = real(__builtin_sqrt(h[draw]) * factor);
        const int64_t begin = task % parts * length, stop = min(begin + length, end);
        real *z = &space[4 * room * member];
        for (int64_t p = begin; p < stop; p += batch) {
            const int64_t from = max(p, skipped), to = min(p + batch, stop);
            const real *rows[3];
            for (int i = 0; i < 3; i++)
                rows[i] = operands[i].rows(system, count, dim, from - skipped, (to - p) * dim,
                                           real(i == 2), z + (i + 1) * room, p > begin);
            real *moved = result + (row * count + from - skipped) * dim;
            // The arrays come from memory while the generator works.
            auto fetch = [&](int64_t e) INLINED {
                UNROLL for (int i = 0; i < RUN; i += 64 / sizeof(real)) {
                    __builtin_prefetch(rows[0] + e + i);
                    __builtin_prefetch(rows[1] + e + i);
                    __builtin_prefetch(moved + e + i, 1);
                }
            };
            generator.draw(member, system, (offset - skipped + p) / (2 * HALF),
                           ceil_div(to - p, 2 * HALF), (to - p) * dim, z, fetch);
            combine(rows[0], rows[1], h[draw], rows[2], z + (from - p) * dim, deviation,
                    (to - from) * dim, moved);
        }
    });
    return OK;
}
