// The kernels for AVX-512. Standard headers come first, so that shared inline code stays portable.
#include "interface.h"

#if defined(__x86_64__)
#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx512f,avx512vl,avx512dq,avx512bw,avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512vl,avx512dq,avx512bw,avx2,fma")
#endif

namespace tr::avx512 {
constexpr int kVectorBytes = 64;
#include "kernels.h"
}

#if defined(__clang__)
#pragma clang attribute pop
#endif
#endif
