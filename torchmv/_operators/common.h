// What all native operators share: vector types, work space and a parallel loop.
//
// The vectors are those of GCC and Clang, which turn them into the instructions of any CPU. Only C
// headers are included, because the C++ ones take longer to compile than the operators do.
#pragma once

#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#define EXPORT extern "C" __attribute__((visibility("default")))
#define INLINE inline __attribute__((always_inline))
// Follows the parameters of a lambda, with the same effect.
#define INLINED __attribute__((always_inline))
// Precedes a short loop of fixed length over vectors, which can then stay in registers.
#define UNROLL _Pragma("GCC unroll 16")

// Each library is built for one floating-point type.
#ifndef REAL
#define REAL float
#endif
using real = REAL;

// What an exported function returns.
enum Status { OK = 0, OUT_OF_MEMORY = 1, DECLINED = 2 };

#if defined(__AVX512F__)
constexpr int VECTOR_BYTES = 64;
#elif defined(__AVX__)
constexpr int VECTOR_BYTES = 32;
#else
constexpr int VECTOR_BYTES = 16;
#endif
constexpr int LANES = VECTOR_BYTES / sizeof(real);

template <class T, int N> struct VectorOf {
    typedef T type __attribute__((vector_size(N * sizeof(T))));
};
// N numbers of type T. Arithmetic, comparisons and `mask ? a : b` act on each lane.
template <class T, int N = LANES> using Vector = typename VectorOf<T, N>::type;
// One register of reals, and the integers of the same width that comparing two of them gives.
using Reals = Vector<real>;
using Mask = decltype(Reals{} < Reals{});

template <class T> constexpr T min(T a, T b) { return b < a ? b : a; }
template <class T> constexpr T max(T a, T b) { return a < b ? b : a; }
constexpr int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }

// The largest size among some numbers, in whose unit their squares neither overflow nor underflow.
inline double unit_of(const real *numbers, int64_t count) {
    real largest = 0;
    for (int64_t i = 0; i < count; i++)
        largest = max(largest, real(__builtin_fabs(numbers[i])));
    return max<double>(largest, 1e-300);
}

// A vector with x in each lane.
template <class V = Reals, class T> INLINE V broadcast(T x) { return x - V{}; }

// Loads and stores need no alignment.
template <class V = Reals> INLINE V load(const void *from) {
    V v;
    memcpy(&v, from, sizeof v);
    return v;
}
template <class V> INLINE void store(void *to, V v) { memcpy(to, &v, sizeof v); }

// The same bits as another type, and the same values as another type of vector.
template <class To, class From> INLINE To bit_cast(From v) {
    static_assert(sizeof(To) == sizeof(From));
    return load<To>(&v);
}
template <class To, class From> INLINE To convert(From v) { return __builtin_convertvector(v, To); }

// The sum of a vector's lanes, by halves.
template <class T, int N = LANES> INLINE T sum_lanes(Vector<T, N> v) {
    if constexpr (N == 2) {
        return v[0] + v[1];
    } else {
        using Half = Vector<T, N / 2>;
        const char *bytes = reinterpret_cast<const char *>(&v);
        return sum_lanes<T, N / 2>(load<Half>(bytes) + load<Half>(bytes + sizeof(Half)));
    }
}

// Uninitialised work space on a cache line's boundary. `data` is null if there is no memory.
template <class T> struct Buffer {
    T *data;
    explicit Buffer(int64_t count)
        : data(static_cast<T *>(aligned_alloc(64, (count * sizeof(T) / 64 + 1) * 64))) {}
    Buffer(const Buffer &) = delete;
    ~Buffer() { free(data); }
    T &operator[](int64_t i) const { return data[i]; }
};

// A large result is new memory from the system in each step, and to fault it in by small pages
// takes longer than to compute it. Call this before the first write.
inline void prefer_huge_pages([[maybe_unused]] real *data, [[maybe_unused]] int64_t count) {
#ifdef MADV_HUGEPAGE
    constexpr uintptr_t page = 2 << 20;
    uintptr_t first = (uintptr_t(data) + page - 1) & -page, last = uintptr_t(data + count) & -page;
    if (count * sizeof(real) >= 16 * page)
        madvise(reinterpret_cast<void *>(first), last - first, MADV_HUGEPAGE);
#endif
}

// A multiple of `least` items, for tasks that write results. Long ones keep threads on different
// pages, and some hundreds of them still share out evenly.
constexpr int64_t task_length(int64_t count, int64_t least) {
    return max<int64_t>(1, count / (128 * least)) * least;
}

namespace threads {

// These have the types of torch_get_num_threads and torch_parallel_for.
using Count = int32_t (*)(uint32_t *);
using Work = void (*)(int64_t begin, int64_t end, void *context);
using Pool = int32_t (*)(int64_t begin, int64_t end, int64_t grain, Work, void *context);
static Count count;
static Pool pool;
constexpr int MOST = 256;

// Calls work(i, i + 1, context) for each i < team: on torch's threads, or else on new ones.
inline void run(int team, Work work, void *context) {
    if (pool) {
        pool(0, team, 1, work, context);
        return;
    }
    struct Member {
        Work work;
        void *context;
        int index;
        pthread_t thread;
    } members[MOST];
    auto start = [](void *argument) -> void * {
        Member *member = static_cast<Member *>(argument);
        member->work(member->index, member->index + 1, member->context);
        return nullptr;
    };
    // If a thread cannot start, the others take its tasks.
    int started = 1;
    for (; started < team; started++) {
        members[started] = {work, context, started, {}};
        if (pthread_create(&members[started].thread, nullptr, start, &members[started]))
            break;
    }
    work(0, 1, context);
    for (int i = 1; i < started; i++)
        pthread_join(members[i].thread, nullptr);
}

} // namespace threads

// The loader calls this once, and again without a pool in the child of a fork.
EXPORT void connect_threads(threads::Count count, threads::Pool pool) {
    threads::count = count;
    threads::pool = pool;
}

// How many threads should share `tasks` tasks: at most what torch.set_num_threads allows.
inline int team_size(int64_t tasks) {
    uint32_t allowed = 1;
    if (tasks > 1 && threads::count)
        threads::count(&allowed);
    return int(max<int64_t>(1, min<int64_t>(min<int64_t>(allowed, threads::MOST), tasks)));
}

// Calls body(task, member) for each task < tasks, where member < team picks a thread's work space.
//
// Any thread may get any task. For the same bits on any number of threads, cut the work into tasks
// by its size alone, give each task its own output, and combine the outputs in the tasks' order.
//
// Each thread begins on its own run of the tasks, whose particles its caches hold from the last
// pass. Then it helps the others with theirs.
template <class Body> void parallel_for(int64_t tasks, int team, Body body) {
    struct alignas(64) Run {
        int64_t next, end;
    } runs[threads::MOST];
    for (int i = 0; i < team; i++)
        runs[i] = {tasks * i / team, tasks * (i + 1) / team};
    struct Shared {
        Body &body;
        Run *runs;
        int team;
    } shared{body, runs, team};
    threads::Work work = [](int64_t member, int64_t, void *context) {
        Shared &s = *static_cast<Shared *>(context);
        for (int i = 0; i < s.team; i++) {
            Run &run = s.runs[(member + i) % s.team];
            for (int64_t task;
                 (task = __atomic_fetch_add(&run.next, 1, __ATOMIC_RELAXED)) < run.end;)
                s.body(task, int(member));
        }
    };
    if (team > 1)
        threads::run(team, work, &shared);
    else
        work(0, 1, &shared);
}
