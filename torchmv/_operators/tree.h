// What the operators of the tree share.
#pragma once

#include "common.h"

#ifndef DIM
#define DIM 3
#endif

// The last of `count` rising edges that is at most x, or 0 if none is.
INLINE int64_t last_not_above(const real *edges, int64_t count, real x) {
    int64_t found = 0;
    for (; count > 1; count -= count / 2)
        found += edges[found + count / 2] <= x ? count / 2 : 0;
    return found;
}

// The first `count` numbers from an address on, and `rest` in any other lanes.
INLINE Reals load_first(const real *from, int64_t count, real rest) {
    if (count >= LANES)
        return load(from);
    Reals v = broadcast(rest);
    memcpy(&v, from, count * sizeof(real));
    return v;
}
