// Z_v' [Z_0 V_0, Z_1 V_1] for one or two views and kColumns columns. A block scores a tile of rows into
// shared memory, then spreads the scores while the tile is still in cache.
//
// A dense view has vectors (kColumns, cols), and sums (blocks, views * kColumns, cols) that the launcher
// adds up, so its result is reproducible. A sparse view has vectors (cols + groups, kColumns) and sums
// (cols + groups, views * kColumns), added atomically; the extra rows carry its centring.

constexpr int kMaxTile = 32;

__device__ inline void score_row(const Rows& z, const Real* vectors, Index row, Real* scores) {
  const int lane = threadIdx.x % kWarp;
  Real sums[kColumns] = {};
  if (z.indptr) {
    const Index end = index_at(z, z.indptr, row + 1);
    for (Index e = index_at(z, z.indptr, row) + lane; e < end; e += kWarp) {
      const Real value = widen(z.values[e]), *v = vectors + index_at(z, z.indices, e) * kColumns;
#pragma unroll
      for (int c = 0; c < kColumns; ++c) sums[c] += value * v[c];
    }
  } else {
    for (Index col = lane; col < z.cols; col += kWarp) {
      const Real value = entry(z, row, col);
#pragma unroll
      for (int c = 0; c < kColumns; ++c) sums[c] += value * vectors[c * z.cols + col];
    }
  }
#pragma unroll
  for (int c = 0; c < kColumns; ++c) {
    const Real sum = group_sum(sums[c], kWarp);
    if (lane == 0) scores[c] = z.indptr ? sum - vectors[(z.cols + group_of(z, row)) * kColumns + c] : sum;
  }
}

__device__ inline void spread_tile(const Rows& z, Index first, int count, const Real* scores, int views, Real* out) {
  const int width = views * kColumns;
  if (z.indptr) {
    for (int r = threadIdx.x / kWarp; r < count; r += kThreads / kWarp) {
      const Index begin = index_at(z, z.indptr, first + r), stored = index_at(z, z.indptr, first + r + 1) - begin;
      for (Index t = threadIdx.x % kWarp; t < (stored + 1) * width; t += kWarp) {
        const Index e = t / width, c = t % width;  // one entry past the last stands for the row's group
        const Index slot = e < stored ? index_at(z, z.indices, begin + e) : z.cols + group_of(z, first + r);
        const Real value = e < stored ? Real(widen(z.values[begin + e])) : Real(1);
        atomicAdd(out + slot * width + c, value * scores[r * 2 * kColumns + c]);
      }
    }
    return;
  }
  for (int view = 0; view < views; ++view)
    for (Index col = threadIdx.x; col < z.cols; col += kThreads) {
      Real sums[kColumns] = {};
      for (int r = 0; r < count; ++r) {
        const Real value = entry(z, first + r, col);
#pragma unroll
        for (int c = 0; c < kColumns; ++c) sums[c] += value * scores[(r * 2 + view) * kColumns + c];
      }
#pragma unroll
      for (int c = 0; c < kColumns; ++c) out[((Index(blockIdx.x) * views + view) * kColumns + c) * z.cols + col] += sums[c];
    }
}

extern "C" __global__ void __launch_bounds__(kThreads, 1)
KERNEL(Rows x, Rows y, const Real* x_vectors, const Real* y_vectors, Index views, Index rows, Index tile,
       Real* x_sums, Real* y_sums) {
  __shared__ Real scores[kMaxTile * 2 * kColumns];
  for (Index first = blockIdx.x * tile; first < rows; first += gridDim.x * tile) {
    const int count = int(rows - first < tile ? rows - first : tile);
    for (int r = threadIdx.x / kWarp; r < count; r += kThreads / kWarp) {
      score_row(x, x_vectors, first + r, scores + r * 2 * kColumns);
      if (views == 2) score_row(y, y_vectors, first + r, scores + (r * 2 + 1) * kColumns);
    }
    __syncthreads();
    spread_tile(x, first, count, scores, int(views), x_sums);
    if (views == 2) spread_tile(y, first, count, scores, 2, y_sums);
    __syncthreads();
  }
}
