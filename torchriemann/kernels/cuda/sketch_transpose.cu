// out = S' z: each output row gathers its buckets.
extern "C" __global__ void KERNEL(Rows z, const Index* buckets, const Real* signs, Index nonzeros, Index rows,
                                  Stored* out) {
  for (Index t = first_thread(); t < rows * z.cols; t += all_threads()) {
    const Index row = t / z.cols, col = t - row * z.cols;
    Real sum = 0;
    for (Index p = row; p < nonzeros * rows; p += rows) sum += signs[p] * entry(z, buckets[p], col);
    put(out + t, sum);
  }
}
