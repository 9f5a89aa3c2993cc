// The recurrences of the three families of functions, as in families.py.
//
// `terms(u, amplitude, visit)` calls visit(k, term) for each k < size, where term holds
// amplitude * phi_k(u) / scale(k). The scales are left out to save an operation in each term.
#pragma once

#include "elementary.h"

// Each step of a recurrence waits for the last, so several vectors go through it side by side.
constexpr int GROUP = 4;
struct Group {
    Reals vectors[GROUP];
    INLINE Reals &operator[](int i) { return vectors[i]; }
    INLINE const Reals &operator[](int i) const { return vectors[i]; }
};
#define EACH(i) UNROLL for (int i = 0; i < GROUP; i++)

struct Chebyshev {
    int size;
    explicit Chebyshev(int count) : size(count) {}
    double scale(int k) const { return __builtin_sqrt((k ? 2 : 1) / PI); }

    template <class Visit> INLINE void terms(Group u, Group even, Visit visit) const {
        Group odd;
        EACH(i) odd[i] = u[i] * even[i], u[i] += u[i];
        for (int k = 0; k + 1 < size; k += 2) {
            visit(k, even);
            visit(k + 1, odd);
            EACH(i) even[i] = u[i] * odd[i] - even[i];
            EACH(i) odd[i] = u[i] * even[i] - odd[i];
        }
        if (size % 2)
            visit(size - 1, even);
    }
};

struct Fourier {
    int size;
    explicit Fourier(int count) : size(count) {}
    double scale(int k) const { return 1 / __builtin_sqrt(k ? PI : 2 * PI); }

    template <class Visit> INLINE void terms(Group u, Group amplitude, Visit visit) const {
        Group cos_1, sin_1, cos, sin;
        first_harmonic(u, cos_1, sin_1);
        visit(0, amplitude);
        EACH(i) cos[i] = cos_1[i] * amplitude[i], sin[i] = sin_1[i] * amplitude[i];
        for (int k = 1; k < size; k += 2) {
            visit(k, cos);
            if (k + 1 < size)
                visit(k + 1, sin);
            EACH(i) {
                Reals next = cos[i] * cos_1[i] - sin[i] * sin_1[i];
                sin[i] = sin[i] * cos_1[i] + cos[i] * sin_1[i];
                cos[i] = next;
            }
        }
    }

    static void first_harmonic(const Group &u, Group &cos, Group &sin) {
        Reals large = {};
        EACH(i) {
            Wave w = wave(u[i]);
            cos[i] = w.cos, sin[i] = w.sin;
            large = absolute(u[i]) > LARGEST_ANGLE ? broadcast(real(1)) : large;
        }
        if (sum_lanes<real>(large) == 0)
            return;
        for (int p = 0; p < GROUP * LANES; p++) {
            int i = p / LANES, lane = p % LANES;
            if (double angle = u[i][lane]; __builtin_fabs(angle) > LARGEST_ANGLE) {
                cos[i][lane] = real(__builtin_cos(angle));
                sin[i][lane] = real(__builtin_sin(angle));
            }
        }
    }
};

// With these scales, the Hermite functions obey psi_{k+1} = psi_{k-1} + rate_k u psi_k.
struct Hermite {
    // Up to SHORT functions, all are negligible wherever the first one underflows. Beyond, the
    // recurrence runs on polynomials, which are brought back to size 1 every STRIDE terms.
    static constexpr int SHORT = 32, STRIDE = 10, MOST = 4096;
    int size;
    real far, rates[MOST];
    double scales[MOST + 1];

    explicit Hermite(int count) : size(count), far(real(__builtin_sqrt(2.0 * count) + 40)) {
        scales[0] = 1 / __builtin_sqrt(__builtin_sqrt(PI));
        scales[1] = __builtin_sqrt(2.0) * scales[0];
        rates[0] = 1;
        for (int k = 1; k <= size; k++) {
            scales[k + 1] = -__builtin_sqrt(k / (k + 1.0)) * scales[k - 1];
            rates[k] = real(__builtin_sqrt(2 / (k + 1.0)) * scales[k] / scales[k + 1]);
        }
    }
    double scale(int k) const { return scales[k]; }

    // Beyond `far` every function is 0, but a huge u would overflow on the way there.
    INLINE Reals clamped(Reals u) const {
        const Reals high = broadcast(far), low = broadcast(-far);
        u = high < u ? high : u;
        return low > u ? low : u;
    }

    template <class Visit> INLINE void terms(Group u, Group amplitude, Visit visit) const {
        Group exponent, even, odd;
        EACH(i) u[i] = clamped(u[i]), exponent[i] = u[i] * u[i] * real(-0.5 / LN2);
        if (size > SHORT)
            return rescaled_terms(u, exponent, amplitude, visit);
        EACH(i) even[i] = flushed_exp2(exponent[i]) * amplitude[i], odd[i] = u[i] * even[i];
        for (int k = 0; k + 1 < size; k += 2) {
            visit(k, even);
            visit(k + 1, odd);
            EACH(i) even[i] += rates[k + 1] * u[i] * odd[i];
            EACH(i) odd[i] += rates[k + 2] * u[i] * even[i];
        }
        if (size % 2)
            visit(size - 1, even);
    }

    template <class Visit>
    INLINE void rescaled_terms(Group u, Group exponent, Group amplitude, Visit visit) const {
        Group now, next, factor = {}, term;
        EACH(i) now[i] = broadcast(real(1)), next[i] = u[i];
        for (int k = 0; k < size; k++) {
            if (k % STRIDE == 0) {
                EACH(i) {
                    Reals shift = split(absolute(now[i]) + absolute(next[i])).exponent;
                    Reals shrink = flushed_exp2(-shift);
                    now[i] *= shrink, next[i] *= shrink, exponent[i] += shift;
                    factor[i] = flushed_exp2(exponent[i]) * amplitude[i];
                }
            }
            EACH(i) term[i] = now[i] * factor[i];
            visit(k, term);
            EACH(i) {
                Reals after = now[i] + rates[k + 1] * u[i] * next[i];
                now[i] = next[i], next[i] = after;
            }
        }
    }
};
