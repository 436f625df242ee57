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

template <class T>
class SparseProduct {
 public:
  void prepare(const Block& block, const T* vectors, int k, int total, Index chunks, int threads) {
    z_ = block, k_ = k, total_ = total, chunks_ = chunks;
    in_width_ = padded_width(k), out_width_ = padded_width(total);
    length_ = (z_.cols + z_.groups) * out_width_;
    packed_.reserve(1, (z_.cols + z_.groups) * in_width_);
    pack(vectors, packed_[0], threads);
    sums_.reserve(chunks, length_);
  }

  void clear(Index chunk) const { std::fill_n(sums_[chunk], length_, T(0)); }

  void score(Index first, Index count, T* scores) const {
    const T* packed = packed_[0];
    visit_sparse(z_, [&](auto values, auto indices) {
      with_width(in_width_, [&](auto K) {
        for (Index r = 0; r < count; ++r) {
          Short<T, K> sum;
          for (Index e = z_.start(first + r), end = z_.start(first + r + 1); e < end; ++e)
            sum.add(T(values[e]), packed + Index(indices[e]) * K);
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
    visit_sparse(z_, [&](auto values, auto indices) {
      with_width(out_width_, [&](auto K) {
        for (Index r = 0; r < count; ++r) {
          const Short<T, K> score(scores + r * kScoreStride);
          for (Index e = z_.start(first + r), end = z_.start(first + r + 1); e < end; ++e)
            score.add_to(sums + Index(indices[e]) * K, T(values[e]));
          score.add_to(sums + (z_.cols + z_.group(first + r)) * K, T(1));
        }
      });
    });
  }

  // The slots after the features' hold the sum of each group's scores.
  void finish(T* out, int threads) const {
    T* total = added_up(sums_, chunks_, length_, threads);
    const Index cols = z_.cols, groups = z_.offsets ? z_.groups : 0;
    with_width(out_width_, [&](auto K) {
      parallel(ceil_div(cols, kSpan / K), threads, [&](Index job, int) {
        for (Index j = job * (kSpan / K); j < std::min(cols, (job + 1) * (kSpan / K)); ++j) {
          Short<T, K> sum(total + j * K);
          for (Index g = 0; g < groups; ++g) sum.add(-static_cast<const T*>(z_.offsets)[g * cols + j], total + (cols + g) * K);
          sum.write(total + j * K);
          for (int c = 0; c < K; ++c)
            if (c < total_) out[j * total_ + c] = total[j * K + c];
        }
      });
    });
  }

 private:
  // The slots after the features' hold each group's offset times the vectors.
  void pack(const T* vectors, T* packed, int threads) const {
    const Index cols = z_.cols;
    with_width(in_width_, [&](auto K) {
      parallel(ceil_div(cols, kSpan / K), threads, [&](Index job, int) {
        for (Index j = job * (kSpan / K); j < std::min(cols, (job + 1) * (kSpan / K)); ++j)
          for (int c = 0; c < K; ++c) packed[j * K + c] = c < k_ ? vectors[j * k_ + c] : T(0);
      });
      parallel(z_.groups, cols * K > kSpan ? threads : 1, [&](Index g, int) {
        Short<T, K> sum;
        if (z_.offsets)
          for (Index j = 0; j < cols; ++j) sum.add(static_cast<const T*>(z_.offsets)[g * cols + j], packed + j * K);
        sum.write(packed + (cols + g) * K);
      });
    });
  }

  Block z_;
  int k_, total_, in_width_, out_width_;
  Index chunks_, length_;
  Scratch<T> packed_, sums_;
};
