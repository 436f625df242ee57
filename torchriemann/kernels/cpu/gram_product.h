// The fused Gram product Z'(ZV). A tile of rows is multiplied by V and then, still in cache, by the
// transpose, so memory is read once. Two views share each tile's scores.

constexpr int kScoreStride = kMaxViews * kMaxColumns;
constexpr Index kMaxTile = 64;
constexpr Index kSpan = 16384;  // numbers in one job of packing or adding up

// scores[r][c] = rows[r] . vectors[c]
template <class T, int R, int C>
TR_INLINE void dot_tile(const T* rows, Index stride, const T* vectors, Index pitch, Index cols, T* scores,
                        Lookahead& ahead) {
  Vec<T> sums[R][C] = {};
  Index j = 0;
  for (; j + kLanes<T> <= cols; j += kLanes<T>) {
    ahead.fetch();
    Vec<T> v[C];
    TR_UNROLL for (int c = 0; c < C; ++c) v[c] = load(vectors + c * pitch + j);
    TR_UNROLL for (int r = 0; r < R; ++r) {
      const Vec<T> z = load(rows + r * stride + j);
      TR_UNROLL for (int c = 0; c < C; ++c) sums[r][c] += z * v[c];
    }
  }
  TR_UNROLL for (int r = 0; r < R; ++r) {
    TR_UNROLL for (int c = 0; c < C; ++c) scores[r * kScoreStride + c] = lane_sum<T>(sums[r][c]);
  }
  for (; j < cols; ++j)
    for (int r = 0; r < R; ++r)
      for (int c = 0; c < C; ++c) scores[r * kScoreStride + c] += rows[r * stride + j] * vectors[c * pitch + j];
}

template <class T, int C>
__attribute__((noinline)) void dot_rows(const T* rows, Index stride, Index count, const T* vectors,
                                        Index pitch, Index cols, T* scores, Lookahead& shared) {
  Lookahead ahead = shared;
  Index r = 0;
  for (; r + 4 <= count; r += 4)
    dot_tile<T, 4, C>(rows + r * stride, stride, vectors, pitch, cols, scores + r * kScoreStride, ahead);
  for (; r < count; ++r)
    dot_tile<T, 1, C>(rows + r * stride, stride, vectors, pitch, cols, scores + r * kScoreStride, ahead);
  shared = ahead;
}

// out[c] += sum over r of scores[r][c] * rows[r], for J vectors of columns
template <class T, int C, int J>
TR_INLINE void spread_tile(const T* rows, Index stride, Index count, const T* scores, T* out, Index pitch,
                           Lookahead& ahead) {
  Vec<T> sums[C][J] = {};
  for (Index r = 0; r < count; ++r) {
    ahead.fetch();
    TR_UNROLL for (int j = 0; j < J; ++j) {
      const Vec<T> z = load(rows + r * stride + j * kLanes<T>);
      TR_UNROLL for (int c = 0; c < C; ++c) sums[c][j] += z * scores[r * kScoreStride + c];
    }
  }
  TR_UNROLL for (int c = 0; c < C; ++c) {
    TR_UNROLL for (int j = 0; j < J; ++j) {
      T* target = out + c * pitch + j * kLanes<T>;
      store(target, load(target) + sums[c][j]);
    }
  }
}

template <class T, int C>
__attribute__((noinline)) void spread_rows(const T* rows, Index stride, Index count, const T* scores, T* out,
                                           Index pitch, Index cols, Lookahead& shared) {
  Lookahead ahead = shared;
  Index j = 0;
  for (; j + 4 * kLanes<T> <= cols; j += 4 * kLanes<T>)
    spread_tile<T, C, 4>(rows + j, stride, count, scores, out + j, pitch, ahead);
  for (; j + kLanes<T> <= cols; j += kLanes<T>)
    spread_tile<T, C, 1>(rows + j, stride, count, scores, out + j, pitch, ahead);
  for (; j < cols; ++j)
    for (int c = 0; c < C; ++c) {
      T sum = 0;
      for (Index r = 0; r < count; ++r) sum += scores[r * kScoreStride + c] * rows[r * stride + j];
      out[c * pitch + j] += sum;
    }
  shared = ahead;
}

// Splits k columns into groups of at most three, which is what sixteen vector registers hold.
template <class Visitor>
TR_INLINE void each_column_group(int k, Visitor visit) {
  for (int c = 0; c < k;) {
    const int left = k - c;
    if (left == 1) visit(c, std::integral_constant<int, 1>()), c += 1;
    else if (left == 2 || left == 4) visit(c, std::integral_constant<int, 2>()), c += 2;
    else visit(c, std::integral_constant<int, 3>()), c += 3;
  }
}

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

// One view's share of the product. A dense view keeps each vector contiguous; a sparse view keeps
// each feature's entries together, and applies its offsets as a correction of low rank.
template <class T>
class ViewProduct {
 public:
  void prepare(const Block& block, const T* vectors, int k, int total, Index tile, Index chunks, int threads) {
    z_ = block, k_ = k, total_ = total, chunks_ = chunks;
    const Index cols = z_.cols;
    if (z_.sparse()) {
      in_width_ = padded_width(k), out_width_ = padded_width(total);
      length_ = (cols + z_.groups) * out_width_;
      packed_.reserve(1, (cols + z_.groups) * in_width_);
      pack_sparse(vectors, packed_[0], threads);
    } else {
      pitch_ = round_up(cols, 64 / sizeof(T)) | 64 / sizeof(T);  // an odd number of cache lines
      length_ = total * pitch_;
      packed_.reserve(1, k * pitch_);
      for (Index j = 0; j < cols; ++j)
        for (int c = 0; c < k; ++c) packed_[0][c * pitch_ + j] = vectors[j * k + c];
      if (!readable_in_place<T>(z_)) tiles_.reserve(threads, tile * pitch_);
      const Index sweeps = ceil_div(k, 3) + ceil_div(total, 3);
      step_ = 4 * kLanes<T> * item_bytes(z_) / sweeps;
    }
    sums_.reserve(chunks, length_);
  }

  void clear(Index chunk) const { std::fill_n(sums_[chunk], length_, T(0)); }

  void score(Index first, Index count, int thread, T* scores, Lookahead& ahead) const {
    if (z_.sparse()) return score_sparse(first, count, scores);
    if (!readable_in_place<T>(z_)) stage(z_, first, count, tiles_[thread], pitch_);
    ahead = rows_after(z_, first + count, step_);
    each_column_group(k_, [&](int c, auto C) {
      dot_rows<T, C>(tile(first, thread), stride(), count, packed_[0] + c * pitch_, pitch_, z_.cols,
                     scores + c, ahead);
    });
  }

  void spread(Index first, Index count, int thread, const T* scores, Index chunk, Lookahead& ahead) const {
    if (z_.sparse()) return spread_sparse(first, count, scores, sums_[chunk]);
    each_column_group(total_, [&](int c, auto C) {
      spread_rows<T, C>(tile(first, thread), stride(), count, scores + c, sums_[chunk] + c * pitch_, pitch_,
                        z_.cols, ahead);
    });
  }

  void finish(T* out, int threads) const {
    T* total = sums_[0];
    parallel(ceil_div(length_, kSpan), threads, [&](Index job, int) {
      const Index end = std::min(length_, (job + 1) * kSpan);
      for (Index chunk = 1; chunk < chunks_; ++chunk)
        for (Index e = job * kSpan; e < end; ++e) total[e] += sums_[chunk][e];
    });
    if (z_.sparse()) return unpack_sparse(total, out, threads);
    for (Index j = 0; j < z_.cols; ++j)
      for (int c = 0; c < total_; ++c) out[j * total_ + c] = total[c * pitch_ + j];
  }

 private:
  const T* tile(Index first, int thread) const {
    return readable_in_place<T>(z_) ? static_cast<const T*>(z_.data) + first * z_.row_stride : tiles_[thread];
  }
  Index stride() const { return readable_in_place<T>(z_) ? z_.row_stride : pitch_; }

  // The slots after the features' hold each group's offset times the vectors.
  void pack_sparse(const T* vectors, T* packed, int threads) const {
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

  // The slots after the features' hold the sum of each group's scores.
  void unpack_sparse(T* total, T* out, int threads) const {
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

  void score_sparse(Index first, Index count, T* scores) const {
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

  void spread_sparse(Index first, Index count, const T* scores, T* sums) const {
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

  Block z_;
  int k_, total_, in_width_, out_width_;
  Index chunks_, length_, pitch_, step_;
  Scratch<T> packed_, tiles_, sums_;
};

template <class T>
void gram_product_as(const GramProductArgs& a, int threads) {
  const Index rows = a.blocks[0].rows;
  Index entries = 0, cols = 0, dense_bytes = 1;
  bool transposed = false;
  for (int v = 0; v < a.views; ++v) {
    const Block& z = a.blocks[v];
    entries += z.entries(), cols += z.cols;
    if (!z.sparse()) dense_bytes += z.cols * sizeof(T), transposed |= !row_major(z);
  }
  // Few columns want the tile near the first-level cache; many want to amortise the accumulators.
  const Index budget = a.k <= 2 ? 32768 : 131072, least = transposed ? 32 : a.k <= 2 ? 4 : 12;
  const Index tile = std::clamp<Index>(budget / dense_bytes / 4 * 4, least, kMaxTile);
  const Index chunks = chunk_count(entries, cols);
  ViewProduct<T> views[kMaxViews];
  for (int v = 0; v < a.views; ++v)
    views[v].prepare(a.blocks[v], static_cast<const T*>(a.vectors[v]), a.k, a.views * a.k, tile, chunks, threads);
  parallel(chunks, threads, [&](Index chunk, int thread) {
    T scores[kMaxTile * kScoreStride] = {};
    Lookahead ahead[kMaxViews] = {};
    for (int v = 0; v < a.views; ++v) views[v].clear(chunk);
    const Index end = rows * (chunk + 1) / chunks;
    for (Index first = rows * chunk / chunks; first < end; first += tile) {
      const Index count = std::min(tile, end - first);
      for (int v = 0; v < a.views; ++v) views[v].score(first, count, thread, scores + v * a.k, ahead[v]);
      for (int v = 0; v < a.views; ++v) views[v].spread(first, count, thread, scores, chunk, ahead[v]);
    }
  });
  for (int v = 0; v < a.views; ++v) views[v].finish(static_cast<T*>(a.out[v]), threads);
}

inline void gram_product(const GramProductArgs& a, int threads) {
  a.single ? gram_product_as<float>(a, threads) : gram_product_as<double>(a, threads);
}
