// The smallest box round each system: the twin of bounds.py.
#include "common.h"

#ifndef DIM
#define DIM 3
#endif

namespace {

// So many vectors hold whole particles, so each lane always sees the same axis.
constexpr int VECTORS = DIM == 3 ? 6 : 4, STRIDE = VECTORS * LANES;
constexpr real INFINITE = real(__builtin_inf());

// The lower and the higher of two numbers. A NaN in either comes through.
INLINE real lower(real a, real b) { return b < a || b != b ? b : a; }
INLINE real higher(real a, real b) { return b > a || b != b ? b : a; }

// Widens the box (2, DIM) to hold `length` numbers.
void widen(const real *x, int64_t length, real *box) {
    Reals low[VECTORS], high[VECTORS];
    UNROLL for (int i = 0; i < VECTORS; i++) low[i] = broadcast(INFINITE), high[i] = -low[i];
    int64_t e = 0;
    for (; e + STRIDE <= length; e += STRIDE) {
        UNROLL for (int i = 0; i < VECTORS; i++) {
            // A NaN enters `low`, and stays there because no comparison with it holds.
            Reals v = load(x + e + i * LANES);
            low[i] = v < low[i] ? v : low[i];
            low[i] = v != v ? v : low[i];
            high[i] = v > high[i] ? v : high[i];
        }
    }
    real lows[STRIDE], highs[STRIDE];
    UNROLL for (int i = 0; i < VECTORS; i++) {
        store(lows + i * LANES, low[i]), store(highs + i * LANES, high[i]);
    }
    for (int axis = 0; axis < DIM; axis++) {
        real least = box[axis], most = box[DIM + axis];
        for (int lane = axis; e && lane < STRIDE; lane += DIM)
            least = lower(least, lows[lane]), most = higher(most, highs[lane]);
        for (int64_t rest = e + axis; rest < length; rest += DIM)
            least = lower(least, x[rest]), most = higher(most, x[rest]);
        box[axis] = least, box[DIM + axis] = least != least ? least : most;
    }
}

} // namespace

// x (systems, count, DIM) gives the lowest and the highest corners, (systems, 2, DIM).
EXPORT int bounds(const real *x, int64_t systems, int64_t count, real *result) {
    const int64_t length = task_length(count, 512 * STRIDE), parts = ceil_div(count, length);
    Buffer<real> boxes(systems * parts * 2 * DIM);
    if (!boxes.data)
        return OUT_OF_MEMORY;
    const int team = team_size(min(systems * parts, systems * count * DIM / 65536));
    parallel_for(systems * parts, team, [&](int64_t task, int) {
        const int64_t system = task / parts, first = task % parts * length;
        real *box = &boxes[task * 2 * DIM];
        for (int axis = 0; axis < DIM; axis++)
            box[axis] = INFINITE, box[DIM + axis] = -INFINITE;
        widen(x + (system * count + first) * DIM, min(length, count - first) * DIM, box);
    });
    // The box round a system is the box round the corners of its parts' boxes.
    for (int64_t system = 0; system < systems; system++) {
        const real *corners = &boxes[system * parts * 2 * DIM];
        real *box = result + system * 2 * DIM;
        memcpy(box, corners, 2 * DIM * sizeof(real));
        widen(corners, parts * 2 * DIM, box);
    }
    return OK;
}
