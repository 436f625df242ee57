// A sparse view's share of the Gram product. Each feature's entries of the vectors lie together, and the
// offsets are applied as a correction of low rank.

TR_INLINE int padded_width(int k) {
  int width = 1;
  while (width < k) width *= 2;
  return width;
}

template <int K = 1, class Visitor>
TR_INLINE void with_width(int width, Visitor visit) {
  if (width == K) visit(std::integral_constant<int, K>());
  else if constexpr (K < kScoreStride) with_width<2 * K>(width, visit);
}

constexpr Index kStrip = 2048;       // numbers that are packed at once, and then meet every group's offset
constexpr Index kPackingJobs = 8;    // each has sums of its own, so their number must not follow the threads
constexpr Index kEntriesAhead = 24;  // how early the features of later entries are fetched

// Copies k numbers, and pads them to K. Where as many `rows_left` follow, it may read on into those.
template <int K, class T>
TR_INLINE void copy_row(const T* __restrict source, int k, T* __restrict target, Index rows_left) {
  if (rows_left >= 2 && 2 * k >= K) {
    _Pragma("omp simd") for (int c = 0; c < K; ++c) {
      const T value = source[c];
      target[c] = c < k ? value : T(0);
    }
  } else {
    for (int c = 0; c < K; ++c) target[c] = c < k ? source[c] : T(0);
  }
}

// The sum of factor * packed[row] over the pairs entry(e). Four partial sums hide the additions' latency.
template <int K, class T, class Entry>
TR_INLINE Short<T, K> dot_listed(Index e, Index end, const T* packed, Entry entry) {
  constexpr int kSums = K <= kLanes<T> ? 4 : 1;
  Short<T, K> sums[kSums];
  auto add = [&](int s) __attribute__((always_inline)) {
    const auto [factor, row] = entry(e++);
    sums[s].add(T(factor), packed + Index(row) * K);
  };
  while (e + kSums <= end) TR_UNROLL for (int s = 0; s < kSums; ++s) add(s);
  while (e < end) add(0);
  TR_UNROLL for (int s = 1; s < kSums; ++s) sums[0].parts[0] += sums[s].parts[0];
  return sums[0];
}

template <class T>
class SparseProduct {
 public:
  void prepare(const Block& block, const T* vectors, int k, int total, Index chunks, int threads) {
    z_ = block, k_ = k, total_ = total, chunks_ = chunks;
    in_width_ = padded_width(k), out_width_ = padded_width(total);
    length_ = (z_.cols + z_.groups) * out_width_;
    sums_.reserve(chunks, length_);
    if (k == 0) return;
    packed_.reserve(1, (z_.cols + z_.groups) * in_width_);
    pack(vectors, packed_[0], threads);
  }

  void clear(Index chunk) const { std::fill_n(sums_[chunk], length_, T(0)); }

  void score(Index first, Index count, T* scores) const {
    if (k_ == 0) return;
    const T* packed = packed_[0];
    const Index last = z_.start(z_.rows) - 1;
    visit_sparse(z_, [&](auto values, auto indices) {
      with_width(in_width_, [&](auto K) {
        for (Index r = 0; r < count; ++r) {
          auto sum = dot_listed<K>(z_.start(first + r), z_.start(first + r + 1), packed, [&](Index e) {
            __builtin_prefetch(packed + Index(indices[std::min(e + kEntriesAhead, last)]) * K);
            return std::pair(values[e], indices[e]);
          });
          sum.add(T(-1), packed + (z_.cols + z_.group(first + r)) * K);
          T row[K];
          sum.write(row);
          std::copy_n(row, k_, scores + r * kScoreStride);
        }
      });
    });
  }

  void spread(Index first, Index count, const T* scores, Index chunk) const {
    T* sums = sums_[chunk];
    const Index last = z_.start(z_.rows) - 1;
    visit_sparse(z_, [&](auto values, auto indices) {
      with_width(out_width_, [&](auto K) {
        for (Index r = 0; r < count; ++r) {
          const Short<T, K> score(scores + r * kScoreStride);
          for (Index e = z_.start(first + r), end = z_.start(first + r + 1); e < end; ++e) {
            __builtin_prefetch(sums + Index(indices[std::min(e + kEntriesAhead, last)]) * K, 1);
            score.add_to(sums + Index(indices[e]) * K, T(values[e]));
          }
          score.add_to(sums + (z_.cols + z_.group(first + r)) * K, T(1));
        }
      });
    });
  }

  // The slots after the features' hold the sum of each group's scores.
  void finish(T* out, int threads) const {
    const Index cols = z_.cols, groups = z_.offsets ? z_.groups : 0;
    T* total = sums_[0];
    for (Index chunk = 1; chunk < chunks_; ++chunk)
      for (Index e = cols * out_width_; e < length_; ++e) total[e] += sums_[chunk][e];
    with_width(out_width_, [&](auto K) {
      parallel(ceil_div(cols, kSpan / K), threads, [&](Index job, int) {
        const T* offsets = static_cast<const T*>(z_.offsets);
        const Index k = total_, end = std::min(cols, (job + 1) * (kSpan / K));
        for (Index j = job * (kSpan / K); j < end; ++j) {
          Short<T, K> sum(total + j * K);
          for (Index chunk = 1; chunk < chunks_; ++chunk) sum.add(T(1), sums_[chunk] + j * K);
          for (Index g = 0; g < groups; ++g) sum.add(-offsets[g * cols + j], total + (cols + g) * K);
          if (j * k + K <= end * k) {  // the next row overwrites the padding
            sum.write(out + j * k);
          } else {
            T row[K];
            sum.write(row);
            std::copy_n(row, k, out + j * k);
          }
        }
      });
    });
  }

 private:
  // The slots after the features' hold each group's offset times the vectors.
  void pack(const T* vectors, T* packed, int threads) const {
    const Index cols = z_.cols;
    with_width(in_width_, [&](auto K) {
      const Index strip = kStrip / K, strips = ceil_div(cols, strip), jobs = std::min<Index>(strips, kPackingJobs);
      Scratch<T> shares;
      shares.reserve(jobs, z_.groups * K);
      parallel(jobs, cols * K > kSpan ? threads : 1, [&](Index job, int) {
        std::fill_n(shares[job], z_.groups * K, T(0));
        for (Index first = job * strip; first < cols; first += jobs * strip) {
          const Index end = std::min(cols, first + strip);
          for (Index j = first; j < end; ++j) copy_row<K>(vectors + j * k_, k_, packed + j * K, cols - j);
          for (Index g = 0; z_.offsets && g < z_.groups; ++g) {
            const T* offset = static_cast<const T*>(z_.offsets) + g * cols;
            auto entry = [&](Index j) { return std::pair(offset[j], j); };
            dot_listed<K>(first, end, packed, entry).add_to(shares[job] + g * K, 1);
          }
        }
      });
      std::copy_n(added_up(shares, jobs, z_.groups * K, 1), z_.groups * K, packed + cols * K);
    });
  }

  Block z_;
  int k_, total_, in_width_, out_width_;
  Index chunks_, length_;
  Scratch<T> packed_, sums_;
};
