// A binary tree of boxes round a cloud, and a list of pairs of boxes. tree_boxes.py defines them.
#include "tree.h"

namespace {

// The least and the greatest of x[0], ..., x[count - 1].
INLINE void extremes(const real *x, int64_t count, real &low, real &high) {
    low = high = x[0];
    if (count < LANES) {
        for (int64_t i = 1; i < count; i++)
            low = min(low, x[i]), high = max(high, x[i]);
        return;
    }
    Reals lows = load(x + count - LANES), highs = lows;
    for (int64_t i = 0; i + LANES < count; i += LANES) {
        const Reals v = load(x + i);
        lows = v < lows ? v : lows, highs = highs < v ? v : highs;
    }
    for (int l = 0; l < LANES; l++)
        low = min<real>(low, lows[l]), high = max<real>(high, highs[l]);
}

INLINE int longest_axis(const real *low, const real *high) {
    int axis = 0;
    for (int a = 1; a < DIM; a++)
        axis = high[a] - low[a] > high[axis] - low[axis] ? a : axis;
    return axis;
}

// Points as (DIM, stride), and the place that each came from.
struct Cloud {
    real *x;
    int64_t *order, stride;
};

// Moves the points above `middle` behind the others, keeping their order. Returns the others'
// count.
INLINE int64_t partition(Cloud cloud, Cloud spare, int64_t start, int64_t count, int axis,
                         real middle) {
    const int64_t n = cloud.stride;
    int64_t lower = start, upper = start;
    // Each point is written to both sides, which is faster than a branch that cannot be predicted.
    for (int64_t i = start; i < start + count; i++) {
        const bool above = cloud.x[axis * n + i] > middle;
        UNROLL for (int a = 0; a < DIM; a++) {
            const real x = cloud.x[a * n + i];
            cloud.x[a * n + lower] = spare.x[a * n + upper] = x;
        }
        const int64_t place = cloud.order[i];
        cloud.order[lower] = spare.order[upper] = place;
        lower += !above, upper += above;
    }
    for (int a = 0; a < DIM; a++)
        memcpy(cloud.x + a * n + lower, spare.x + a * n + start, (upper - start) * sizeof(real));
    memcpy(cloud.order + lower, spare.order + start, (upper - start) * sizeof(int64_t));
    return lower - start;
}

struct Tree {
    const real *low, *high;
    const int64_t *counts, *children;
};

// One box of a pair.
struct Box {
    const real *low, *high;
    real side = 0;
    int64_t children;
    bool has_grid;

    INLINE Box(const Tree &tree, int64_t b, int64_t nodes)
        : low(tree.low + b * DIM), high(tree.high + b * DIM), children(tree.children[b]),
          has_grid(children || tree.counts[b] > nodes) {
        UNROLL for (int a = 0; a < DIM; a++) side = max(side, high[a] - low[a]);
    }
};

// A list that grows. After `failed` is set, it takes nothing more.
template <class T> struct List {
    T *data = nullptr;
    int64_t size = 0, room = 0;
    bool failed = false;

    ~List() { free(data); }
    INLINE void push(T item) {
        if (size == room) {
            void *larger = realloc(data, (2 * room + 1024) * sizeof(T));
            if (!larger) {
                failed = true;
                return;
            }
            data = static_cast<T *>(larger), room = 2 * room + 1024;
        }
        data[size++] = item;
    }
};

struct Pair {
    int64_t source;
    real near, far;
};

} // namespace

// Sorts points (DIM, n) and order in place. `count` is the number of boxes, or exceeds `room`.
EXPORT int split(real *points, int64_t *order, int64_t n, int64_t systems, int64_t leaf,
                 int64_t room, real *low, real *high, int64_t *starts, int64_t *counts,
                 int64_t *children, int64_t *count) {
    Buffer<real> spare_points(DIM * n);
    Buffer<int64_t> spare_order(n);
    if (!spare_points.data || !spare_order.data)
        return OUT_OF_MEMORY;
    const Cloud cloud{points, order, n}, spare{spare_points.data, spare_order.data, n};
    for (int64_t b = 0; b < systems; b++)
        counts[b] = n / systems, starts[b] = b * counts[b];
    *count = systems;
    for (int64_t first = 0, end = systems; first < end; first = end, end = *count) {
        // Until the children are numbered, `children` holds the size of the lower one.
        constexpr int64_t TASKS = 64;
        const int64_t each = ceil_div(end - first, TASKS), tasks = ceil_div(end - first, each);
        parallel_for(tasks, team_size(min(tasks, n / 4096)), [&](int64_t task, int) {
            for (int64_t b = first + task * each; b < min(end, first + (task + 1) * each); b++) {
                real *from = low + b * DIM, *to = high + b * DIM;
                for (int a = 0; a < DIM; a++)
                    extremes(points + a * n + starts[b], counts[b], from[a], to[a]);
                const int axis = longest_axis(from, to);
                const real middle = from[axis] + (to[axis] - from[axis]) / 2;
                children[b] = 0;
                if (counts[b] > leaf && from[axis] < to[axis])
                    children[b] = partition(cloud, spare, starts[b], counts[b], axis,
                                            middle < to[axis] ? middle : from[axis]);
            }
        });
        for (int64_t b = first; b < end; b++) {
            const int64_t lower = children[b], child = *count;
            if (!lower)
                continue;
            if ((*count += 2) > room)
                return OK;
            children[b] = child;
            starts[child] = starts[b], starts[child + 1] = starts[b] + lower;
            counts[child] = lower, counts[child + 1] = counts[b] - lower;
        }
    }
    return OK;
}

// `count` is the number of pairs, or exceeds `most`.
EXPORT int pair_boxes(const real *target_low, const real *target_high, const int64_t *target_counts,
                      const int64_t *target_children, const real *source_low,
                      const real *source_high, const int64_t *source_counts,
                      const int64_t *source_children, int64_t boxes, int64_t systems,
                      const real *edges, int64_t bins, const real *sides, double cutoff,
                      const int64_t *classes, int64_t nodes, double margin, int64_t most,
                      int64_t *rows, int64_t *columns, real *nears, real *fars, int64_t *count) {
    const Tree targets{target_low, target_high, target_counts, target_children};
    const Tree sources{source_low, source_high, source_counts, source_children};
    // Target box t has to meet the source boxes waiting[begins[t]], ..., waiting[ends[t] - 1].
    Buffer<int64_t> begins(boxes), ends(boxes);
    List<int64_t> waiting, stack;
    List<Pair> found[2]; // Those of the target's points, and those of its grid.
    if (!begins.data || !ends.data)
        return OUT_OF_MEMORY;
    for (int64_t t = 0; t < systems; t++)
        begins[t] = t, ends[t] = t + 1, waiting.push(t);
    *count = 0;
    for (int64_t t = 0; t < boxes && !waiting.failed; t++) {
        const Box target(targets, t, nodes);
        const int64_t handed_down = waiting.size;
        for (int64_t w = ends[t] - 1; w >= begins[t]; w--)
            stack.push(waiting.data[w]);
        while (stack.size) {
            const int64_t s = stack.data[--stack.size];
            const Box source(sources, s, nodes);
            real near = 0, far = 0;
            UNROLL for (int a = 0; a < DIM; a++) {
                const real before = source.low[a] - target.high[a];
                const real after = target.low[a] - source.high[a], span = -min(before, after);
                const real gap = max<real>(max(before, after) - real(margin) * span, 0);
                near += gap * gap, far += span * span;
            }
            far *= 1 + real(margin);
            if (near > real(cutoff))
                continue;
            const real *row = sides + classes[s] * bins;
            int64_t bin = last_not_above(edges, bins, near);
            real allowed = row[bin];
            const real smaller = min(target.side, source.side);
            while (smaller <= allowed && ++bin < bins && edges[bin] <= far)
                allowed = min(allowed, row[bin]);

            const bool target_grid = target.has_grid & (target.side <= allowed);
            const bool source_grid = source.has_grid & (source.side <= allowed);
            const bool target_ready = target_grid | !target.children;
            const bool source_ready = source_grid | !source.children;
            if (target_ready & source_ready)
                found[target_grid].push({2 * s + source_grid, near, far});
            else if ((!target_ready) & (source_ready | (target.side >= source.side)))
                waiting.push(s);
            else
                stack.push(source.children + 1), stack.push(source.children);
        }
        if (target.children)
            for (int64_t child = target.children; child < target.children + 2; child++)
                begins[child] = handed_down, ends[child] = waiting.size;
        if (*count + found[0].size + found[1].size > most) {
            *count = most + 1;
            return OK;
        }
        for (int grid = 0; grid < 2; found[grid++].size = 0)
            for (int64_t i = 0; i < found[grid].size; i++, ++*count) {
                const Pair &pair = found[grid].data[i];
                rows[*count] = 2 * t + grid, columns[*count] = pair.source;
                nears[*count] = pair.near, fars[*count] = pair.far;
            }
    }
    return waiting.failed || stack.failed || found[0].failed || found[1].failed ? OUT_OF_MEMORY
                                                                                : OK;
}
