// The fused Gram product Z'(ZV). A tile of rows is multiplied by V and then, still in cache, by the
// transpose, so memory is read once. Two views share each tile's scores.

// Sums in float32 move on to float64 after this many tiles.
constexpr Index kTilesPerFlush = 16;
// This tile and the next should stay in the second-level cache, beside the vectors and the sums.
constexpr Index kTileBytes = 196608;

// One view's share, dense or sparse. Only a dense one may multiply in a narrower type than it sums in.
template <class T, class Sum>
class ViewProduct {
 public:
  void prepare(const Block& z, const Sum* vectors, int k, int total, Index tile, Index chunks, int threads) {
    is_sparse_ = z.sparse();
    if (is_sparse_) sparse_.prepare(z, vectors, k, total, chunks, threads);
    else dense_.prepare(z, vectors, k, total, tile, chunks, threads);
  }
  void clear(Index chunk, int thread) const { is_sparse_ ? sparse_.clear(chunk) : dense_.clear(chunk, thread); }
  void score(Index first, Index count, int thread, T* scores, Lookahead& ahead) const {
    if (!is_sparse_) dense_.score(first, count, thread, scores, ahead);
    else if constexpr (std::is_same_v<T, Sum>) sparse_.score(first, count, scores);
  }
  void spread(Index first, Index count, int thread, const T* scores, Index chunk, Lookahead& ahead) const {
    if (!is_sparse_) dense_.spread(first, count, thread, scores, chunk, ahead);
    else if constexpr (std::is_same_v<T, Sum>) sparse_.spread(first, count, scores, chunk);
  }
  void flush(Index chunk, int thread) const {
    if (!is_sparse_) dense_.flush(chunk, thread);
  }
  void finish(Sum* out, int threads) const { is_sparse_ ? sparse_.finish(out, threads) : dense_.finish(out, threads); }

 private:
  bool is_sparse_;
  DenseProduct<T, Sum> dense_;
  SparseProduct<Sum> sparse_;
};

// A tile has at least enough rows to pay for reading and writing the sums.
inline Index tile_height(const Block* blocks, int views, int k, Index working_bytes) {
  Index row_bytes = 1;
  bool transposed = false;
  for (int v = 0; v < views; ++v)
    if (!blocks[v].sparse()) {
      row_bytes += blocks[v].cols * std::max(working_bytes, item_bytes(blocks[v]));
      transposed |= !row_major(blocks[v]);
    }
  return std::clamp<Index>(kTileBytes / row_bytes / 4 * 4, transposed ? 32 : k <= kFewColumns ? 8 : 12, kMaxTile);
}

template <class T, class Sum>
void gram_product_as(const GramProductArgs& a, int threads) {
  const Index rows = a.blocks[0].rows, tile = tile_height(a.blocks, a.views, a.k, sizeof(T));
  const double* weights = a.blocks[0].weights;
  const int total = a.views * a.k;
  Index entries = 0, sums = 0;
  for (int v = 0; v < a.views; ++v) {
    const Block& z = a.blocks[v];
    entries += z.entries(), sums += z.sparse() ? z.cols : z.cols * total;  // a sparse entry costs as much a column
  }
  const Index chunks = chunk_count(entries, sums);
  ViewProduct<T, Sum> views[kMaxViews];
  for (int v = 0; v < a.views; ++v)
    views[v].prepare(a.blocks[v], static_cast<const Sum*>(a.vectors[v]), a.k, total, tile, chunks, threads);
  parallel(chunks, threads, [&](Index chunk, int thread) {
    T scores[kMaxTile * kScoreStride] = {};
    Lookahead ahead[kMaxViews] = {};
    for (int v = 0; v < a.views; ++v) views[v].clear(chunk, thread);
    const Index end = rows * (chunk + 1) / chunks;
    for (Index first = rows * chunk / chunks, done = 1; first < end; first += tile, ++done) {
      const Index count = std::min(tile, end - first);
      for (int v = 0; v < a.views; ++v) views[v].score(first, count, thread, scores + v * a.k, ahead[v]);
      for (Index r = 0; weights && r < count; ++r)
        for (int c = 0; c < total; ++c) scores[r * kScoreStride + c] *= weights[first + r];
      for (int v = 0; v < a.views; ++v) views[v].spread(first, count, thread, scores, chunk, ahead[v]);
      if (done % kTilesPerFlush == 0 || first + count == end)
        for (int v = 0; v < a.views; ++v) views[v].flush(chunk, thread);
    }
  });
  for (int v = 0; v < a.views; ++v) views[v].finish(static_cast<Sum*>(a.out[v]), threads);
}

inline void gram_product(const GramProductArgs& a, int threads) {
  if (a.single) gram_product_as<float, float>(a, threads);
  else a.coarse ? gram_product_as<float, double>(a, threads) : gram_product_as<double, double>(a, threads);
}

// The first half alone: Z V.
inline void matmul(const MatmulArgs& a, int threads) {
  const Index rows = a.block.rows, tile = tile_height(&a.block, 1, a.k, sizeof(double));
  const Index chunks = chunk_count(a.block.entries(), 1);
  ViewProduct<double, double> view;
  view.prepare(a.block, a.vectors, a.k, 0, std::min(tile, rows), 0, chunks == 1 ? 1 : threads);
  parallel(chunks, threads, [&](Index chunk, int thread) {
    double scores[kMaxTile * kScoreStride];
    Lookahead ahead;
    const Index end = rows * (chunk + 1) / chunks;
    for (Index first = rows * chunk / chunks; first < end; first += tile) {
      const Index count = std::min(tile, end - first);
      view.score(first, count, thread, scores, ahead);
      for (Index r = 0; r < count; ++r) std::copy_n(scores + r * kScoreStride, a.k, a.out + (first + r) * a.k);
    }
  });
}

// The second half alone: Z' V.
inline void rmatmul(const MatmulArgs& a, int threads) {
  const Block& z = a.block;
  const Index tile = tile_height(&z, 1, a.k, sizeof(double));
  const Index chunks = chunk_count(z.entries(), z.sparse() ? z.cols : z.cols * a.k);
  ViewProduct<double, double> view;
  view.prepare(z, nullptr, 0, a.k, tile, chunks, threads);
  parallel(chunks, threads, [&](Index chunk, int thread) {
    double scores[kMaxTile * kScoreStride] = {};
    Lookahead ahead;
    view.clear(chunk, thread);
    const Index end = z.rows * (chunk + 1) / chunks;
    for (Index first = z.rows * chunk / chunks; first < end; first += tile) {
      const Index count = std::min(tile, end - first);
      view.score(first, count, thread, scores, ahead);  // of no vectors: it only gets the tile ready
      for (Index r = 0; r < count; ++r) std::copy_n(a.vectors + (first + r) * a.k, a.k, scores + r * kScoreStride);
      view.spread(first, count, thread, scores, chunk, ahead);
    }
  });
  view.finish(a.out, threads);
}
