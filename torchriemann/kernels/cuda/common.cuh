// What every kernel starts with. NVRTC finds no headers, so nothing is included. Before this text come
// the definitions of KERNEL (the entry's name), Stored (the input's type), Real (the type of sums) and
// kColumns. The launcher reads each kernel's parameter list, and the fields of Rows, from this source.

typedef long long Index;
constexpr int kThreads = 256;
constexpr int kWarp = 32;

struct Half { unsigned short bits; };
struct BFloat16 { unsigned short bits; };

typedef STORED Stored;
typedef REAL Real;

__device__ inline float widen(float x) { return x; }
__device__ inline double widen(double x) { return x; }
__device__ inline float widen(BFloat16 x) { return __uint_as_float(unsigned(x.bits) << 16); }
__device__ inline float widen(Half x) {
  const unsigned sign = (x.bits & 0x8000u) << 16, size = x.bits & 0x7fffu;
  if (size >= 0x7c00u) return __uint_as_float(sign | 0x7f800000u | size << 13);
  // Multiplying by 2^112 moves the exponent to float's bias, and normalises a subnormal.
  return __uint_as_float(sign | size << 13) * 5.192296858534828e33f;
}

// Stores round to nearest, ties to even.
__device__ inline void put(float* p, float x) { *p = x; }
__device__ inline void put(double* p, double x) { *p = x; }
__device__ inline void put(BFloat16* p, float x) {
  const unsigned bits = __float_as_uint(x);
  p->bits = x != x ? 0x7fc0u : (bits + 0x7fffu + (bits >> 16 & 1u)) >> 16;
}
__device__ inline void put(Half* p, float x) {
  const unsigned sign = __float_as_uint(x) >> 16 & 0x8000u, size = __float_as_uint(x) & 0x7fffffffu;
  if (size > 0x7f800000u) p->bits = 0x7e00u;
  else if (size >= 0x477ff000u) p->bits = sign | 0x7c00u;
  // Adding one half leaves a subnormal's ten bits, rounded, at the bottom of the float.
  else if (size < 0x38800000u) p->bits = sign | (__float_as_uint(__uint_as_float(size) + 0.5f) & 0x7ffu);
  else p->bits = sign | (size - 0x38000000u + 0xfffu + (size >> 13 & 1u)) >> 13;
}

// Rows of a dense or CSR matrix. A dense row stands for values[i] - offsets[labels[i]].
struct Rows {
  const Stored* values;
  Index cols;
  Index row_stride;
  Index col_stride;
  const void* indptr;
  const void* indices;
  Index wide_indices;
  const Real* offsets;
  const Index* labels;
};

__device__ inline Index index_at(const Rows& z, const void* array, Index i) {
  return z.wide_indices ? static_cast<const Index*>(array)[i] : static_cast<const int*>(array)[i];
}
__device__ inline Index group_of(const Rows& z, Index row) { return z.labels ? z.labels[row] : 0; }
__device__ inline Real entry(const Rows& z, Index row, Index col) {
  const Real value = widen(z.values[row * z.row_stride + col * z.col_stride]);
  return z.offsets ? value - z.offsets[group_of(z, row) * z.cols + col] : value;
}

__device__ inline Index first_thread() { return Index(blockIdx.x) * blockDim.x + threadIdx.x; }
__device__ inline Index all_threads() { return Index(gridDim.x) * blockDim.x; }

// The sum over each aligned group of `lanes` threads. The whole warp must call it.
__device__ inline Real group_sum(Real x, int lanes) {
  for (int step = lanes / 2; step > 0; step /= 2) x += __shfl_xor_sync(0xffffffffu, x, step);
  return x;
}
