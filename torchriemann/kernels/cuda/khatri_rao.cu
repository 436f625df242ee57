// out[i * n + j, c] = left[i, c] * right[j, c]
extern "C" __global__ void KERNEL(const Stored* left, const Stored* right, Index m, Index n, Index rank,
                                  Stored* out) {
  const Index slab = n * rank;
  for (Index t = first_thread(); t < m * slab; t += all_threads()) {
    const Index i = t / slab, within = t - i * slab;
    put(out + t, Real(widen(left[i * rank + within % rank])) * widen(right[within]));
  }
}
