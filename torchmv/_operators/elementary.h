// Elementary functions of vectors, to about the rounding of `real`.
//
// Each reduces its argument to a short interval, and sums a Taylor series there.
#pragma once

#include "common.h"

constexpr bool SINGLE = sizeof(real) == 4;
constexpr int FRACTION_BITS = SINGLE ? 23 : 52;
constexpr int EXPONENT_BIAS = SINGLE ? 127 : 1023;
constexpr double PI = 3.14159265358979323846, LN2 = 0.693147180559945309417;

// Adding this number rounds a smaller one to an integer, which the sum's last bits then hold.
constexpr real ROUNDER = real(3 * (int64_t(1) << (FRACTION_BITS - 1)));

template <bool> struct UnsignedOf {
    using type = uint64_t;
};
template <> struct UnsignedOf<true> {
    using type = uint32_t;
};
// The bits of a vector of reals.
using Bits = Vector<UnsignedOf<SINGLE>::type>;

constexpr double factorial(int n) { return n < 2 ? 1 : n * factorial(n - 1); }
constexpr double power(double x, int n) { return n ? x * power(x, n - 1) : 1; }

// The sum of coefficient(k) x^k over FIRST <= k < TERMS, divided by x^FIRST, by Horner's rule.
template <double coefficient(int), int TERMS, int FIRST = 0> INLINE Reals polynomial(Reals x) {
    constexpr real c = real(coefficient(FIRST));
    if constexpr (FIRST + 1 == TERMS)
        return broadcast(c);
    else
        return polynomial<coefficient, TERMS, FIRST + 1>(x) * x + c;
}

constexpr double exp2_series(int k) { return power(LN2, k) / factorial(k); }
constexpr double artanh_series(int k) { return 1.0 / (2 * k + 1); }
constexpr double cos_series(int k) { return power(-1, k) / factorial(2 * k); }
constexpr double sin_series(int k) { return power(-1, k) / factorial(2 * k + 1); }

INLINE Reals absolute(Reals x) { return bit_cast<Reals>(bit_cast<Bits>(x) << 1 >> 1); }

INLINE Reals square_root(Reals x) {
    UNROLL for (int i = 0; i < LANES; i++) {
        x[i] = SINGLE ? real(__builtin_sqrtf(float(x[i]))) : real(__builtin_sqrt(x[i]));
    }
    return x;
}

// 2^y, where that is a normal number.
INLINE Reals normal_exp2(Reals y) {
    Reals shifted = y + ROUNDER, fraction = y - (shifted - ROUNDER);
    Reals whole = bit_cast<Reals>((bit_cast<Bits>(shifted) + EXPONENT_BIAS) << FRACTION_BITS);
    return polynomial<exp2_series, (SINGLE ? 7 : 14)>(fraction) * whole;
}

// From this exponent down, powers of 2 count as 0. A CPU is slow on the denormal numbers below.
constexpr real FLUSHED = SINGLE ? -100 : -816;

INLINE Reals flushed_exp2(Reals y) { return y <= FLUSHED ? Reals{} : normal_exp2(y); }

// A positive normal number as mantissa * 2^exponent, with a mantissa between 1/sqrt(2) and sqrt(2).
struct Split {
    Reals mantissa, exponent;
};
INLINE Split split(Reals x) {
    const Mask least = bit_cast<Mask>(broadcast(real(0.707106781186547524401)));
    Mask exponent = (bit_cast<Mask>(x) - least) >> FRACTION_BITS;
    Bits mantissa = bit_cast<Bits>(x) - (bit_cast<Bits>(exponent) << FRACTION_BITS);
    return {bit_cast<Reals>(mantissa), convert<Reals>(convert<Vector<int32_t>>(exponent))};
}

// The logarithm of positive normal numbers, from log m = 2 artanh((m - 1) / (m + 1)).
INLINE Reals logarithm(Reals x) {
    Split parts = split(x);
    Reals s = (parts.mantissa - 1) / (parts.mantissa + 1);
    return parts.exponent * real(LN2) +
           (s + s) * polynomial<artanh_series, (SINGLE ? 4 : 10)>(s * s);
}

struct Wave {
    Reals cos, sin;
};

// The cosine and sine of an angle of at most pi / 4 in size.
INLINE Wave small_wave(Reals angle) {
    Reals square = angle * angle;
    return {polynomial<cos_series, (SINGLE ? 5 : 9)>(square),
            polynomial<sin_series, (SINGLE ? 5 : 8)>(square) * angle};
}

// `wave(angle)` is accurate up to this size of angle.
constexpr real LARGEST_ANGLE = SINGLE ? 8192 : 1 << 20;

INLINE Wave wave(Reals angle) {
    // pi / 2 in three parts, the first two so short that their multiples are exact.
    constexpr real high = SINGLE ? 0x1.92p0 : 0x1.921fb544p0;
    constexpr real middle = SINGLE ? 0x1.fb4p-12 : 0x1.0b4611a6p-34;
    constexpr real low = real(SINGLE ? 0x1.4442d2p-24 : 0x1.3198a2e037073p-69);
    Reals shifted = angle * real(2 / PI) + ROUNDER, n = shifted - ROUNDER;
    const auto [cos, sin] = small_wave(angle - n * high - n * middle - n * low);
    const Bits quarters = bit_cast<Bits>(shifted);
    auto odd = (quarters & 1) != 0;
    // Each changes its sign in two of the four quadrants.
    constexpr int to_sign = 8 * sizeof(real) - 2;
    Bits new_cos = bit_cast<Bits>(odd ? sin : cos) ^ (((quarters + 1) & 2) << to_sign);
    Bits new_sin = bit_cast<Bits>(odd ? cos : sin) ^ ((quarters & 2) << to_sign);
    return {bit_cast<Reals>(new_cos), bit_cast<Reals>(new_sin)};
}
