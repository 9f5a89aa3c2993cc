// Short series on a line in Newton's form, which takes half the products of a recurrence.
//
// A Chebyshev or Hermite function is an envelope times an even or an odd polynomial. With v a
// multiple of u, and s = v^2, the first `size` of them span the same space as the first `size` of
//
//     n_{2j} = envelope(v) (s - s_0) ... (s - s_{j-1}),    n_{2j+1} = v n_{2j}.
//
// So a pass works with the n_k, and a triangular matrix changes the basis once for each system.
// The knots are Leja's points: s_j lies where |n_{2j}| is largest, which keeps the form stable.
#pragma once

#include "families.h"

struct Point {
    Reals v, s, envelope;
};

// What the form needs of a family. Its functions obey
// u phi_k = link(k + 1) phi_{k+1} + link(k) phi_{k-1}, from phi_0 = first() * envelope. The knots
// lie within |v| <= REACH, and v = STRETCH * u keeps the products near 1 in size.
template <class Family> struct Shape {
    static constexpr bool EXISTS = false;
};

template <> struct Shape<Chebyshev> {
    static constexpr bool EXISTS = true;
    static constexpr real STRETCH = 2, REACH = 2;
    static double first() { return 1 / __builtin_sqrt(PI); }
    static double link(int k) { return k == 1 ? __builtin_sqrt(0.5) : 0.5; }
    static INLINE Point at(Reals v) { return {v, v * v, broadcast(real(1))}; }
};

template <> struct Shape<Hermite> {
    static constexpr bool EXISTS = true;
    static constexpr real STRETCH = 0.25, REACH = 2;
    static double first() { return 1 / __builtin_sqrt(__builtin_sqrt(PI)); }
    static double link(int k) { return __builtin_sqrt(k / 2.0); }
    // Where the envelope is 0, so is v, which could otherwise overflow the polynomials.
    static INLINE Point at(Reals v) {
        const Reals s = v * v, exponent = s * real(-0.5 / LN2 / STRETCH / STRETCH), zero = {};
        const Mask far = exponent <= FLUSHED;
        return {far ? zero : v, far ? zero : s, far ? zero : normal_exp2(exponent)};
    }
};

template <class Family> struct Newton {
    using Form = Shape<Family>;
    static constexpr int MOST = Hermite::SHORT;
    real knots[MOST / 2];
    // phi_k is the sum of change[k][j] n_j over the j <= k of the same parity.
    double change[MOST][MOST] = {};

    Newton() {
        place_knots();
        change[0][0] = Form::first();
        for (int k = 0; k + 1 < MOST; k++) {
            double *next = change[k + 1];
            for (int j = k % 2; j <= k; j += 2) {
                const double share = change[k][j] / Form::STRETCH;
                next[j + 1] += share;
                if (j % 2)
                    next[j - 1] += share * knots[j / 2];
            }
            for (int j = 0; j <= k + 1; j++)
                next[j] =
                    (next[j] - (k ? Form::link(k) * change[k - 1][j] : 0)) / Form::link(k + 1);
        }
    }

    // totals[k] += the sum of amplitude * n_k over a group, for k < size rounded up to even.
    INLINE void add(int size, const Group &v, Group product, Reals *totals) const {
        Point p[GROUP];
        EACH(i) p[i] = Form::at(v[i]), product[i] *= p[i].envelope;
        for (int j = 0; 2 * j < size; j++) {
            Reals even = totals[2 * j], odd = totals[2 * j + 1];
            EACH(i) {
                even += product[i], odd += p[i].v * product[i];
                product[i] *= p[i].s - knots[j];
            }
            totals[2 * j] = even, totals[2 * j + 1] = odd;
        }
    }

    // The sum of c[k] n_k by Horner's rule, for k < size rounded up to even.
    INLINE Group series(int size, const Group &v, const real *c) const {
        Point p[GROUP];
        Group even, odd;
        const int last = (size - 1) / 2;
        EACH(i) {
            p[i] = Form::at(v[i]);
            even[i] = broadcast(c[2 * last]), odd[i] = broadcast(c[2 * last + 1]);
        }
        for (int j = last - 1; j >= 0; j--) {
            EACH(i) {
                const Reals factor = p[i].s - knots[j];
                even[i] = even[i] * factor + c[2 * j], odd[i] = odd[i] * factor + c[2 * j + 1];
            }
        }
        EACH(i) even[i] = (even[i] + p[i].v * odd[i]) * p[i].envelope;
        return even;
    }

    // The sums of the n_k, `stride` apart, become the sums of the phi_k.
    void to_moments(int size, double *sums, int64_t stride) const {
        for (int k = size - 1; k >= 0; k--) {
            double total = 0;
            for (int j = k % 2; j <= k; j += 2)
                total += change[k][j] * sums[j * stride];
            sums[k * stride] = total;
        }
    }

    // The transpose: from coefficients of the phi_k to `factor` times those of the n_k, and a 0.
    void from_coefficients(int size, const real *c, double factor, real *result) const {
        for (int j = 0; j <= size; j++) {
            double total = 0;
            for (int k = j; k < size; k += 2)
                total += change[k][j] * c[k];
            result[j] = real(total * factor);
        }
    }

private:
    void place_knots() {
        constexpr int CANDIDATES = 513;
        real s[CANDIDATES];
        double height[CANDIDATES];
        for (int i = 0; i < CANDIDATES; i++) {
            const Point p = Form::at(broadcast(Form::REACH * i / (CANDIDATES - 1)));
            s[i] = p.s[0], height[i] = p.envelope[0];
        }
        for (real &knot : knots) {
            int best = 0;
            for (int i = 0; i < CANDIDATES; i++)
                best = height[i] > height[best] ? i : best;
            knot = s[best];
            for (int i = 0; i < CANDIDATES; i++)
                height[i] *= __builtin_fabs(s[i] - knot);
        }
    }
};
