// out[e] = left[rows[e]] . right[cols[e]], by `lanes` neighbouring threads, a power of two up to a warp.
extern "C" __global__ void KERNEL(const Stored* left, const Stored* right, const Index* rows, const Index* cols,
                                  Index count, Index rank, Index lanes, Stored* out) {
  // The bound is the same across a warp, so that all its threads reach the shuffle.
  for (Index t = first_thread(); t - threadIdx.x % kWarp < count * lanes; t += all_threads()) {
    const Index e = t / lanes, lane = t % lanes;
    Real sum = 0;
    if (e < count)
      for (Index c = lane; c < rank; c += lanes)
        sum += Real(widen(left[rows[e] * rank + c])) * widen(right[cols[e] * rank + c]);
    sum = group_sum(sum, int(lanes));
    if (e < count && lane == 0) put(out + e, sum);
  }
}
