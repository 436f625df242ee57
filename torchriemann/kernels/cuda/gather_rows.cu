// The sum of scatter_rows without atomics: output row b adds the entries order[starts[b] .. starts[b + 1]).
extern "C" __global__ void KERNEL(Rows z, Index rows, const Index* sources, const Index* order,
                                  const Index* starts, const Real* weights, Index size, Real* out) {
  for (Index t = first_thread(); t < size * z.cols; t += all_threads()) {
    const Index b = t / z.cols, col = t - b * z.cols;
    Real sum = 0;
    for (Index slot = starts[b]; slot < starts[b + 1]; ++slot) {
      const Index e = order[slot];
      sum += weights[e] * entry(z, sources ? sources[e] : e % rows, col);
    }
    out[t] += sum;
  }
}
