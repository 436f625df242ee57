// out[part, i, c] = the sum of tensor[i, j, c] * factor[j, c] over j = part, part + parts, ...
// Several parts keep the device busy when the output is small; the launcher adds them up.
extern "C" __global__ void KERNEL(const Stored* tensor, Index i_stride, Index j_stride, Index c_stride,
                                  const Stored* factor, Index m, Index n, Index rank, Index parts, Real* out) {
  for (Index t = first_thread(); t < parts * m * rank; t += all_threads()) {
    const Index c = t % rank, i = t / rank % m;
    Real sum = 0;
    for (Index j = t / rank / m; j < n; j += parts)
      sum += Real(widen(tensor[i * i_stride + j * j_stride + c * c_stride])) * widen(factor[j * rank + c]);
    out[t] = sum;
  }
}
