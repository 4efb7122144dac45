// Runs CUDA kernels on the host. Each thread is a fibre, and each warp intrinsic is a point where the fibres meet.
// Between two such points a lane runs alone. Lanes, warps and blocks go in rising or in falling order, so a missing
// __syncwarp or pause changes the answer.
#pragma once
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define __device__
#define __global__
#define __shared__
#define __constant__
#define __grid_constant__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(...)
#define shared_memory (*emulated_shared_memory)

struct Index { int x; };
static Index threadIdx, blockIdx, blockDim;
double (*emulated_shared_memory)[];

#ifdef __x86_64__
typedef void* Context;
extern "C" void switch_fibre(Context* from, Context* to);
asm(".text\n.hidden switch_fibre\n.globl switch_fibre\nswitch_fibre:\n"
    "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15; mov %rsp, (%rdi); mov (%rsi), %rsp\n"
    "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; pop %rax; jmp *%rax\n");
static void make_fibre(Context* context, char* stack, size_t size, void (*entry)()) {
    void** top = (void**)(stack + size) - 8;  // six registers, the entry point, and a gap for alignment
    top[6] = (void*)entry;
    *context = top;
}
#else
#include <ucontext.h>
typedef ucontext_t Context;
#define switch_fibre swapcontext
static void make_fibre(Context* context, char* stack, size_t size, void (*entry)()) {
    getcontext(context);
    context->uc_stack.ss_sp = stack, context->uc_stack.ss_size = size;
    makecontext(context, entry, 0);
}
#endif

namespace emulator {
enum Meeting { NONE, SYNC, VOTE, SHUFFLE, BARRIER };
constexpr size_t STACK = 1 << 20;

struct Lane {
    Context context;
    Meeting meeting;
    unsigned mask;
    int source;
    unsigned long long offered, received;
    unsigned long long stretch;  // numbers the time from one of its meetings to the next
};
constexpr int MOST_THREADS = 128;
static Lane threads[MOST_THREADS], *lanes;  // of the block, and of the warp that runs
static Context scheduler;
static int current;
static unsigned running;
static char problem[200];
static void (*body)();
static unsigned long long stretches;

static void entry() {
    body();
    running &= ~(1u << current);
    switch_fibre(&lanes[current].context, &scheduler);
}

static unsigned long long meet(Meeting meeting, unsigned mask, unsigned long long offered = 0, int source = 0) {
    Lane& lane = lanes[current];
    lane.meeting = meeting, lane.mask = mask, lane.offered = offered, lane.source = source;
    switch_fibre(&lane.context, &scheduler);
    return lane.received;
}

#define EACH_LANE(lane, mask) for (unsigned rest = mask, lane; rest && (lane = __builtin_ctz(rest), true); rest &= rest - 1)

// Lets the lanes of `mask` go on, if all of them wait in the same way.
static bool release(unsigned mask, Meeting meeting) {
    unsigned votes = 0;
    EACH_LANE(lane, mask) {
        if (!(running >> lane & 1) || lanes[lane].meeting != meeting || lanes[lane].mask != mask) return false;
        if (meeting == SHUFFLE && !(mask >> lanes[lane].source & 1)) return false;
        votes |= unsigned(lanes[lane].offered != 0) << lane;
    }
    ++stretches;
    EACH_LANE(index, mask) {
        Lane& lane = lanes[index];
        lane.received = meeting == SHUFFLE ? lanes[lane.source].offered : votes;
        lane.meeting = NONE, lane.stretch = stretches;
    }
    return true;
}

static void start_warp(int first_thread) {
    static char* stacks = (char*)aligned_alloc(64, MOST_THREADS * STACK);
    ++stretches;
    for (int thread = first_thread; thread < first_thread + 32; ++thread) {
        threads[thread].meeting = NONE, threads[thread].stretch = stretches;
        // The stacks are staggered, for the cache.
        make_fibre(&threads[thread].context, stacks + thread * STACK, STACK - 320 * (thread % 32), entry);
    }
}

// Until its lanes have ended, or all wait for the block.
static bool run_warp(int first_thread, bool falling) {
    lanes = threads + first_thread;
    while (running) {
        for (int turn = 0; turn < 32; ++turn) {
            current = falling ? 31 - turn : turn;
            threadIdx.x = first_thread + current;
            if ((running >> current & 1) && lanes[current].meeting == NONE) switch_fibre(&scheduler, &lanes[current].context);
        }
        bool moved = false, all_wait = true;
        EACH_LANE(lane, running) all_wait &= lanes[lane].meeting == BARRIER;
        if (all_wait) return true;
        EACH_LANE(lane, running)
            if (lanes[lane].meeting != NONE && (lanes[lane].mask >> lane & 1)) moved |= release(lanes[lane].mask, lanes[lane].meeting);
        if (!moved) {
            const int lane = __builtin_ctz(running);
            snprintf(problem, sizeof problem, "lane %d waits with mask %08x, which names an absent lane", lane, lanes[lane].mask);
            return false;
        }
    }
    return true;
}

static bool run_block(bool falling) {
    const int warps = blockDim.x / 32;
    unsigned alive[MOST_THREADS / 32];
    for (int warp = 0; warp < warps; ++warp) alive[warp] = 0xffffffffu, start_warp(32 * warp);
    while (true) {
        int waiting = 0;
        for (int turn = 0; turn < warps; ++turn) {
            const int warp = falling ? warps - 1 - turn : turn;
            running = alive[warp];
            if (!run_warp(32 * warp, falling)) return false;
            waiting += __builtin_popcount(alive[warp] = running);
        }
        if (!waiting) return true;
        if (waiting < blockDim.x) return snprintf(problem, sizeof problem, "some threads left while others wait for the block") < 0;
        bool any = false;
        for (int thread = 0; thread < blockDim.x; ++thread) any |= threads[thread].offered != 0;
        for (int thread = 0; thread < blockDim.x; ++thread) threads[thread].meeting = NONE, threads[thread].received = any;
    }
}

template <class Argument>
const char* launch(void (*kernel)(Argument), int grid, int block, int shared, const void* bytes, int size, bool falling) {
    if (size != sizeof(Argument)) return "the argument has the wrong size";
    static Argument argument;
    static void (*chosen)(Argument);
    memcpy(&argument, bytes, size);
    chosen = kernel;
    body = [] { chosen(argument); };
    blockDim.x = block;
    bool sound = true;
    for (int turn = 0; sound && turn < grid; ++turn) {
        blockIdx.x = falling ? grid - 1 - turn : turn;
        void* memory = memset(malloc(shared), 0xff, shared);  // NaN, as shared memory starts undefined
        emulated_shared_memory = (double (*)[])memory;
        sound = run_block(falling);
        free(memory);
    }
    return sound ? nullptr : problem;
}

template <class T> T shuffle(unsigned mask, T value, int source) {
    unsigned long long bits = 0;
    memcpy(&bits, &value, sizeof value);
    bits = meet(SHUFFLE, mask, bits, source);
    memcpy(&value, &bits, sizeof value);
    return value;
}
}  // namespace emulator

inline int __syncthreads_or(int holds) { return emulator::meet(emulator::BARRIER, 0, holds != 0); }
inline void __syncthreads() { __syncthreads_or(0); }
inline void __syncwarp(unsigned mask) { emulator::meet(emulator::SYNC, mask); }
inline unsigned __ballot_sync(unsigned mask, int holds) { return emulator::meet(emulator::VOTE, mask, holds != 0); }
inline int __any_sync(unsigned mask, int holds) { return __ballot_sync(mask, holds) != 0; }
template <class T> T __shfl_sync(unsigned mask, T value, int source, int width = 32) {
    return emulator::shuffle(mask, value, (emulator::current & -width) + (source & (width - 1)));
}
template <class T> T __shfl_up_sync(unsigned mask, T value, int distance, int width = 32) {
    return emulator::shuffle(mask, value, emulator::current - (emulator::current % width >= distance ? distance : 0));
}
inline int __ffs(int bits) { return __builtin_ffs(bits); }
inline int __popcll(unsigned long long bits) { return __builtin_popcountll(bits); }
inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }
inline long long __double_as_longlong(double value) { return __builtin_bit_cast(long long, value); }
template <class T> void atomicAdd(T* place, T value) { *place += value; }
template <class T> void atomicMax(T* place, T value) { if (value > *place) *place = value; }

#define EXPORT(kernel) \
    extern "C" const char* launch(int grid, int block, int shared, const void* bytes, int size, int falling) { \
        return emulator::launch(kernel, grid, block, shared, bytes, size, falling); \
    }
