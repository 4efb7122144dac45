// What the C++ that ptx.py writes needs. Every register is a 64-bit word, and each instruction reads it as its own type.
#include <fenv.h>

#undef shared_memory  // the name that cuda.h gives a meaning is a plain symbol here

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned u32;
typedef unsigned long long u64;
typedef unsigned __int128 u128;
typedef signed char s8;
typedef short s16;
typedef int s32;
typedef long long s64;
typedef __int128 s128;
typedef float f32;
typedef double f64;

#define INLINE static inline __attribute__((always_inline))

INLINE f64 as_f64(u64 bits) { return __builtin_bit_cast(f64, bits); }
INLINE f32 as_f32(u64 bits) { return __builtin_bit_cast(f32, u32(bits)); }
INLINE u64 bits_of(f64 value) { return __builtin_bit_cast(u64, value); }
INLINE u64 bits_of(f32 value) { return __builtin_bit_cast(u32, value); }
INLINE f32 flushed(f32 value) { return fabsf(value) < 0x1p-126f ? copysignf(0, value) : value; }

// A GPU faults on an address that is not a multiple of the size.
template <class T> INLINE T& at(u64 address) {
    if (address % sizeof(T)) abort();
    return *(T*)address;
}

// Addresses in shared memory are offsets: first the static variables, and then what the launch asked for.
alignas(16) static u8 shared_space[1 << 18];
INLINE u64 in_shared(u64 offset) { return u64(shared_space) + u32(offset); }

// A conversion to an integer saturates, and takes NaN to 0.
template <class T> static T saturated(f64 value) {
    constexpr bool is_signed = T(-1) < 0;
    constexpr T most = T(~u64(0) >> (64 - 8 * sizeof(T) + is_signed)), least = is_signed ? T(~most) : 0;
    return value != value ? 0 : value <= f64(least) ? least : value >= f64(most) ? most : T(value);
}

// Going through memory keeps the compiler from moving the arithmetic out of the rounding mode.
template <class T> INLINE T pinned(T value) {
    volatile T kept = value;
    return kept;
}
#define ROUNDED(mode, expression) \
    ({ fesetround(mode); const auto result_ = pinned(expression); fesetround(FE_TONEAREST); result_; })

static u64 carry;  // a chain of carries has no meeting inside, so the lanes can share this

template <class T> INLINE T with_carry(u128 sum, bool sets_carry) {
    if (sets_carry) carry = u64(sum >> 8 * sizeof(T)) & 1;
    return T(sum);
}

template <class T> INLINE T shifted_left(T value, u32 by) { return by < 8 * sizeof(T) ? T(u64(value) << by) : 0; }
template <class T> INLINE T shifted_right(T value, u32 by) { return by < 8 * sizeof(T) ? value >> by : value < 0 ? -1 : 0; }
template <class T> INLINE u32 leading_zeros(T value) { return value ? __builtin_clzll(value) - (64 - 8 * sizeof(T)) : 8 * sizeof(T); }

INLINE u64 with_field(u64 field, u64 into, u32 start, u32 length) {
    const u64 mask = (length < 64 ? (u64(1) << length) - 1 : ~u64(0)) << start;
    return (into & ~mask) | (field << start & mask);
}

static u32 reversed(u32 bits) {
    u32 result = 0;
    for (int bit = 0; bit < 32; ++bit) result |= (bits >> bit & 1) << (31 - bit);
    return result;
}

// The hardware's first guess at a double's reciprocal reads and writes only the upper half.
INLINE f64 rough_reciprocal(f64 value) { return as_f64(bits_of(1 / as_f64(bits_of(value) >> 32 << 32)) >> 32 << 32); }
INLINE f64 rough_root(f64 value) { return as_f64(bits_of(1 / sqrt(as_f64(bits_of(value) >> 32 << 32))) >> 32 << 32); }

// `shape` has the mask of a segment of lanes in its second byte, and the bound on a source within it in its first.
static u32 shuffled(bool upwards, u32 value, int operand, int shape, u32 mask, u64& is_valid) {
    const int lane = emulator::current, segment = shape >> 8 & 31;
    const int first = lane & segment, bound = first | (shape & 31 & ~segment);
    const int source = upwards ? lane - (operand & 31) : first | (operand & 31 & ~segment);
    is_valid = upwards ? source >= bound : source <= bound;
    return emulator::shuffle(mask, value, is_valid ? source : lane);
}

// Between two meetings, a warp issues a basic block as often as the lane that runs it most.
struct Issued {
    u64 total, stretch, most, lane_stretches[32], lane_counts[32];

    void count() {
        const int lane = emulator::current;
        const u64 now = emulator::lanes[lane].stretch;
        if (stretch != now) stretch = now, most = 0;
        if (lane_stretches[lane] != now) lane_stretches[lane] = now, lane_counts[lane] = 0;
        if (++lane_counts[lane] > most) ++most, ++total;
    }
};
