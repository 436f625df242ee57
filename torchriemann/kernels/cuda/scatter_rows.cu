// out[targets[e]] += weights[e] * z[source of e], by atomic adds. Without `sources`, entry e takes row
// e % rows, which is CountSketch. Neighbouring threads take neighbouring columns.
extern "C" __global__ void KERNEL(Rows z, Index rows, const Index* sources, const Index* targets,
                                  const Real* weights, Index count, Real* out) {
  for (Index t = first_thread(); t < count * z.cols; t += all_threads()) {
    const Index e = t / z.cols, col = t - e * z.cols;
    atomicAdd(out + targets[e] * z.cols + col, weights[e] * entry(z, sources ? sources[e] : e % rows, col));
  }
}
