// Types and small functions that every kernel uses. NVRTC has no standard headers, so none is included.
#pragma once

#define DEVICE __device__ __forceinline__

typedef unsigned long long word;

constexpr int WARP = 32;
constexpr unsigned WHOLE_WARP = 0xffffffffu;

DEVICE double infinity() { return __longlong_as_double(0x7ff0000000000000LL); }

// These take mixed precisions, and treat NaN exactly as the CPU back end does.
template <class A, class B> DEVICE auto smaller(A a, B b) -> decltype(a + b) { return a < b ? a : b; }
template <class A, class B> DEVICE auto larger(A a, B b) -> decltype(a + b) { return a > b ? a : b; }
template <class A, class B> DEVICE auto ratio(A a, B b) -> decltype(a + b) { return a == 0 ? 0 : a / b; }
template <class A, class B> DEVICE auto power(A a, B b) -> decltype(a + b) {
    typedef decltype(a + b) both;
    return pow(both(a), both(b));
}

// The ways to join values over cells. NaN stays in the total.
struct Sum {
    static DEVICE double neutral() { return 0; }
    template <class T> static DEVICE T of(T value, T total) { return total + value; }
};
struct Least {
    static DEVICE double neutral() { return infinity(); }
    template <class T> static DEVICE T of(T value, T total) { return value != value ? value : smaller(value, total); }
};
struct Most {
    static DEVICE double neutral() { return -infinity(); }
    template <class T> static DEVICE T of(T value, T total) { return value != value ? value : larger(value, total); }
};
