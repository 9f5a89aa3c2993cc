// The hyperbolic tangent, to a few roundings: the twin of tanh.py.
#include "elementary.h"

namespace {

// tanh |x| = e / (e + 2) for e = exp(2 |x|) - 1, which is summed so as to keep its digits near 0.
INLINE Reals tangent(Reals x) {
    // From here on the result rounds to 1. A NaN fails the comparison, and comes through.
    const Reals flat = broadcast(real(20)), size = absolute(x);
    const Reals y = (size > flat ? flat : size) * real(2 / LN2);
    const Reals shifted = y + ROUNDER, fraction = y - (shifted - ROUNDER);
    const Reals whole = bit_cast<Reals>((bit_cast<Bits>(shifted) + EXPONENT_BIAS) << FRACTION_BITS);
    const Reals rest = polynomial<exp2_series, (SINGLE ? 8 : 14), 1>(fraction) * fraction;
    const Reals e = whole * rest + (whole - 1);
    const Bits sign = bit_cast<Bits>(x) ^ bit_cast<Bits>(size);
    return bit_cast<Reals>(bit_cast<Bits>(e / (e + 2)) | sign);
}

} // namespace

EXPORT int tangents(const real *x, int64_t count, real *result) {
    const int64_t length = task_length(count, 8192), tasks = ceil_div(count, length);
    parallel_for(tasks, team_size(count / 32768), [&](int64_t task, int) {
        const int64_t end = min((task + 1) * length, count);
        int64_t i = task * length;
        for (; i + LANES <= end; i += LANES)
            store(result + i, tangent(load(x + i)));
        Reals rest = {};
        memcpy(&rest, x + i, (end - i) * sizeof(real));
        rest = tangent(rest);
        memcpy(result + i, &rest, (end - i) * sizeof(real));
    });
    return OK;
}
