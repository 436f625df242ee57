// Khatri-Rao products: the product itself, its contraction, and sampled entries of L R'.

TR_INLINE int threads_for(Index work, int threads) { return work < 65536 ? 1 : threads; }

// Splits [0, count) into ranges, and runs visit(begin, end) on each.
template <class Visitor>
void each_range(Index count, int threads, Visitor visit) {
  const Index jobs = std::min<Index>(count, threads == 1 ? 1 : 8 * threads);
  parallel(jobs, threads, [&](Index job, int) { visit(count * job / jobs, count * (job + 1) / jobs); });
}

template <class T>
void khatri_rao_as(const ProductArgs& a, int threads) {
  const Index rank = a.rank;
  prefer_huge_pages(a.out, a.m * a.n * rank * sizeof(T));
  each_range(a.m * a.n, threads_for(a.m * a.n * rank, threads), [&](Index begin, Index end) {
    for (Index row = begin, i = begin / a.n, j = begin % a.n; row < end; ++row) {
      const T* __restrict left = static_cast<const T*>(a.left) + i * rank;
      const T* __restrict right = static_cast<const T*>(a.right) + j * rank;
      T* __restrict out = static_cast<T*>(a.out) + row * rank;
      for (Index c = 0; c < rank; ++c) out[c] = left[c] * right[c];
      if (++j == a.n) j = 0, ++i;
    }
  });
}

template <class T>
void contract_as(const ProductArgs& a, int threads) {
  // Where consecutive i lie together in memory, a band of them advances through j as one.
  const Index rank = a.rank, band = a.i_stride < a.j_stride ? 1 + 2048 / rank : 1;
  each_range(a.m, threads_for(a.m * a.n * rank, threads), [&](Index begin, Index end) {
    T* out = static_cast<T*>(a.out);
    std::fill(out + begin * rank, out + end * rank, T(0));
    for (Index first = begin; first < end; first += band)
      for (Index j = 0; j < a.n; ++j)
        for (Index i = first; i < std::min(end, first + band); ++i) {
          const T* __restrict slab = static_cast<const T*>(a.left) + i * a.i_stride + j * a.j_stride;
          const T* __restrict right = static_cast<const T*>(a.right) + j * rank;
          T* __restrict sums = out + i * rank;
          for (Index c = 0; c < rank; ++c) sums[c] += slab[c] * right[c];
        }
  });
}

template <class T>
TR_INLINE void prefetch_row(const T* row, Index rank) {
  for (Index c = 0; c < std::min<Index>(rank, 512 / sizeof(T)); c += 64 / sizeof(T)) __builtin_prefetch(row + c);
}

template <class T>
void sampled_entries_as(const SampledArgs& a, int threads) {
  const T *left = static_cast<const T*>(a.left), *right = static_cast<const T*>(a.right);
  const Index rank = a.rank;
  each_range(a.count, threads_for(a.count * rank, threads), [&](Index begin, Index end) {
    for (Index e = begin; e < end; ++e) {
      const Index later = std::min(e + 8, end - 1);
      prefetch_row(left + a.rows[later] * rank, rank);
      prefetch_row(right + a.cols[later] * rank, rank);
      const T *l = left + a.rows[e] * rank, *r = right + a.cols[e] * rank;
      Vec<T> sums = {};
      Index c = 0;
      for (; c + kLanes<T> <= rank; c += kLanes<T>) sums += load(l + c) * load(r + c);
      T sum = lane_sum<T>(sums);
      for (; c < rank; ++c) sum += l[c] * r[c];
      static_cast<T*>(a.out)[e] = sum;
    }
  });
}

// Every thread scans all entries and adds those of its own rows, in order: no atomics and no sort.
template <class T>
void sampled_scatter_as(const SampledArgs& a, int threads) {
  constexpr Index kBatch = 512;
  const T *weights = static_cast<const T*>(a.left), *right = static_cast<const T*>(a.right);
  T* out = static_cast<T*>(a.out);
  const Index rank = a.rank, jobs = threads_for(a.count * rank, threads);
  parallel(jobs, threads, [&](Index job, int) {
    const Index low = a.size * job / jobs, high = a.size * (job + 1) / jobs;
    std::fill(out + low * rank, out + high * rank, T(0));
    Index own[kBatch];
    for (Index first = 0; first < a.count; first += kBatch) {
      Index found = 0;
      for (Index e = first; e < std::min(a.count, first + kBatch); ++e)
        own[found] = e, found += (a.rows[e] >= low) & (a.rows[e] < high);
      for (Index f = 0; f < found; ++f) {
        const Index e = own[f], later = own[std::min(f + 6, found - 1)];
        prefetch_row(out + a.rows[later] * rank, rank);
        prefetch_row(right + a.cols[later] * rank, rank);
        T* __restrict target = out + a.rows[e] * rank;
        const T* __restrict source = right + a.cols[e] * rank;
        for (Index c = 0; c < rank; ++c) target[c] += weights[e] * source[c];
      }
    }
  });
}

inline void khatri_rao(const ProductArgs& a, int threads) {
  a.single ? khatri_rao_as<float>(a, threads) : khatri_rao_as<double>(a, threads);
}

inline void contract(const ProductArgs& a, int threads) {
  a.single ? contract_as<float>(a, threads) : contract_as<double>(a, threads);
}

inline void sampled_entries(const SampledArgs& a, int threads) {
  a.single ? sampled_entries_as<float>(a, threads) : sampled_entries_as<double>(a, threads);
}

inline void sampled_scatter(const SampledArgs& a, int threads) {
  a.single ? sampled_scatter_as<float>(a, threads) : sampled_scatter_as<double>(a, threads);
}
