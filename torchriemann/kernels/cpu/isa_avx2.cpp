// The kernels for AVX2. Standard headers come first, so that shared inline code stays portable.
#include "interface.h"

#if defined(__x86_64__)
#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

namespace tr::avx2 {
constexpr int kVectorBytes = 32;
#include "kernels.h"
}

#if defined(__clang__)
#pragma clang attribute pop
#endif
#endif
