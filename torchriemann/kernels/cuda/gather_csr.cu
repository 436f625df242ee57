// CountSketch of CSR rows in a fixed order: a warp owns a bucket and adds its rows one after another.
// The add is atomic only so that a column repeated within a row is not lost.
extern "C" __global__ void KERNEL(Rows z, Index rows, const Index* order, const Index* starts, const Real* signs,
                                  Index size, Real* out) {
  for (Index b = first_thread() / kWarp; b < size; b += all_threads() / kWarp)
    for (Index slot = starts[b]; slot < starts[b + 1]; ++slot) {
      const Index row = order[slot] % rows, end = index_at(z, z.indptr, row + 1);
      const Real sign = signs[order[slot]];
      for (Index e = index_at(z, z.indptr, row) + threadIdx.x % kWarp; e < end; e += kWarp)
        atomicAdd(out + b * z.cols + index_at(z, z.indices, e), sign * Real(widen(z.values[e])));
      __syncwarp();
    }
}
