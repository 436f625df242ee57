// A dense view's share of the Gram product: the scores of a tile of rows, and the rows weighted by scores.

constexpr int kScoreStride = kMaxViews * kMaxColumns;
constexpr Index kMaxTile = 64;
// The columns of vectors that four rows' sums leave registers for.
constexpr int kColumnsAtOnce = kVectorBytes == 64 ? 6 : 3;
// Up to this many columns, memory is the limit. Rows are then centred in registers, which saves a copy.
constexpr int kFewColumns = 2;
// Products in float32 leave the offsets of up to this many groups until afterwards, which spares centring
// each entry. That costs the digits that storing the entries in float32 would.
constexpr Index kFewGroups = 64;

// Splits k columns into the fewest groups of at most kMost, of nearly equal size.
template <int kMost, class Visitor>
TR_INLINE void each_column_group(int k, Visitor visit) {
  for (int c = 0, groups = (k + kMost - 1) / kMost; groups > 0; --groups) {
    const int size = (k - c + groups - 1) / groups;
    with_constant<kMost>(size, [&](auto C) __attribute__((always_inline)) { visit(c, C); });
    c += size;
  }
}

// Rows of the type S, read as vectors of T. If the width is no multiple of the lanes, the last vector
// overlaps the one before it, and gets a slot of its own in the packed vectors and sums.
template <class T, class S, bool kCentring>
struct Tile {
  static constexpr int kMost = kCentring ? kFewColumns : kColumnsAtOnce;
  const S* rows;
  Index stride, count, cols;
  const T* const* offsets;  // one for each row

  TR_INLINE Index column(Index slot) const { return std::min(slot, cols - kLanes<T>); }
  TR_INLINE Vec<T> at(Index r, Index j) const {
    const Vec<T> z = load_as<T>(rows + r * stride + j);
    if constexpr (kCentring) return z - load(offsets[r] + j);
    else return z;
  }
};

// scores[r][c] = rows[r] . vectors[c], for R rows from `first` on
template <int R, int C, class T, class Rows>
TR_INLINE void dot_rows(const Rows& tile, Index first, const T* vectors, Index pitch, T* scores, Lookahead& ahead) {
  Vec<T> sums[R][C] = {};
  for (Index slot = 0; slot < tile.cols; slot += kLanes<T>) {
    ahead.fetch();
    Vec<T> v[C];
    TR_UNROLL for (int c = 0; c < C; ++c) v[c] = in_register(load(vectors + c * pitch + slot));
    TR_UNROLL for (int r = 0; r < R; ++r) {
      const Vec<T> z = in_register(tile.at(first + r, tile.column(slot)));
      TR_UNROLL for (int c = 0; c < C; ++c) sums[r][c] += z * v[c];
    }
  }
  TR_UNROLL for (int r = 0; r < R; ++r) {
    TR_UNROLL for (int c = 0; c < C; ++c) scores[(first + r) * kScoreStride + c] = lane_sum<T>(sums[r][c]);
  }
}

template <class T, class Rows>
__attribute__((noinline)) void score_tile(const Rows tile, const T* vectors, Index pitch, int k, T* scores,
                                          Lookahead& shared) {
  Lookahead ahead = shared;
  Index r = 0;
  for (; r + 4 <= tile.count; r += 4)
    each_column_group<Rows::kMost>(k, [&](int c, auto C) __attribute__((always_inline)) {
      dot_rows<4, C>(tile, r, vectors + c * pitch, pitch, scores + c, ahead);
    });
  for (; r < tile.count; ++r)
    for (int c = 0; c < k; ++c) dot_rows<1, 1>(tile, r, vectors + c * pitch, pitch, scores + c, ahead);
  shared = ahead;
}

// out[c] += sum over r of scores[r][c] * rows[r], for J vectors of columns from `slot` on
template <int J, int C, class T, class Rows>
TR_INLINE void spread_strip(const Rows& tile, Index slot, const T* scores, T* out, Index pitch, Lookahead& ahead) {
  Vec<T> sums[C][J] = {};
  const Index column = tile.column(slot);
  for (Index r = 0; r < tile.count; ++r) {
    ahead.fetch();
    TR_UNROLL for (int j = 0; j < J; ++j) {
      const Vec<T> z = in_register(tile.at(r, column + j * kLanes<T>));
      TR_UNROLL for (int c = 0; c < C; ++c) sums[c][j] += z * scores[r * kScoreStride + c];
    }
  }
  TR_UNROLL for (int c = 0; c < C; ++c) {
    TR_UNROLL for (int j = 0; j < J; ++j) {
      T* target = out + c * pitch + slot + j * kLanes<T>;
      store(target, load(target) + sums[c][j]);
    }
  }
}

// A strip of the tile stays in the first-level cache while all columns of the scores meet it.
template <class T, class Rows>
__attribute__((noinline)) void spread_tile(const Rows tile, const T* scores, int k, T* out, Index pitch,
                                           Lookahead& shared) {
  Lookahead ahead = shared;
  auto strip = [&](Index slot, auto J) __attribute__((always_inline)) {
    each_column_group<Rows::kMost>(k, [&](int c, auto C) __attribute__((always_inline)) {
      spread_strip<J, C>(tile, slot, scores + c, out + c * pitch, pitch, ahead);
    });
  };
  Index slot = 0;
  for (; slot + 4 * kLanes<T> <= tile.cols; slot += 4 * kLanes<T>) strip(slot, std::integral_constant<int, 4>());
  for (; slot < tile.cols; slot += kLanes<T>) strip(slot, std::integral_constant<int, 1>());
  shared = ahead;
}

// Multiplies in T. The vectors, offsets and results are in Sum, which may be wider.
template <class T, class Sum>
class DenseProduct {
 public:
  void prepare(const Block& block, const Sum* vectors, int k, int total, Index tile, Index chunks, int threads) {
    z_ = block, k_ = k, total_ = total, chunks_ = chunks;
    const Index cols = z_.cols;
    pitch_ = round_up(cols, 64 / sizeof(T)) | 64 / sizeof(T);  // an odd number of cache lines
    packed_.reserve(1, k * pitch_);
    std::fill_n(packed_[0], k * pitch_, T(0));
    for (Index j = 0; j < cols; ++j)
      for (int c = 0; c < k; ++c) packed_[0][c * pitch_ + slot_of(j)] = T(vectors[j * k + c]);

    if (kWidens && z_.offsets && z_.groups <= kFewGroups) postpone_offsets();
    const bool is_direct = row_major(z_) && cols >= kLanes<T>, is_own = z_.storage == kStorageOf<T>;
    if (is_direct && is_own && !z_.offsets) reading_ = kInPlace;
    else if (is_direct && z_.offsets && (k ? k : total) <= kFewColumns && (is_own || z_.storage == kFloat32)) reading_ = kCentring;
    else reading_ = kStaged;
    if (reading_ == kCentring) {
      const Sum* offsets = static_cast<const Sum*>(z_.offsets);
      offsets_.assign(offsets, offsets + z_.groups * cols);
    } else if (reading_ == kStaged) {
      tiles_.reserve(threads, tile * pitch_);
      std::fill(tiles_[0], tiles_[threads], T(0));
    }
    // Each sweep over a tile fetches once for four vectors, and together they cover the next tile.
    const int most = reading_ == kCentring ? kFewColumns : kColumnsAtOnce;
    step_ = ceil_div(4 * kLanes<T> * item_bytes(z_), ceil_div(k, most) + ceil_div(total, most));
    sums_.reserve(chunks, total * pitch_);
    if (kWidens) recent_.reserve(threads, total * pitch_);
  }

  void clear(Index chunk, int thread) const {
    std::fill_n(sums_[chunk], total_ * pitch_, Sum(0));
    if (late_offsets_) std::fill_n(group_scores_[chunk], z_.groups * total_, Sum(0));
    if (kWidens) std::fill_n(recent_[thread], total_ * pitch_, T(0));
  }

  void score(Index first, Index count, int thread, T* scores, Lookahead& ahead) const {
    if (reading_ == kStaged) stage<T, Sum>(z_, first, count, tiles_[thread], pitch_);
    ahead = rows_after(z_, first + count, count, step_);
    with_tile(first, count, thread, [&](auto tile) { score_tile(tile, packed_[0], pitch_, k_, scores, ahead); });
    for (Index r = 0; late_offsets_ && r < count; ++r)
      for (int c = 0; c < k_; ++c) scores[r * kScoreStride + c] -= offset_scores_[z_.group(first + r) * k_ + c];
  }

  void spread(Index first, Index count, int thread, const T* scores, Index chunk, Lookahead& ahead) const {
    T* sums;
    if constexpr (kWidens) sums = recent_[thread];
    else sums = sums_[chunk];
    with_tile(first, count, thread, [&](auto tile) { spread_tile(tile, scores, total_, sums, pitch_, ahead); });
    for (Index r = 0; late_offsets_ && r < count; ++r)
      for (int c = 0; c < total_; ++c)
        group_scores_[chunk][z_.group(first + r) * total_ + c] += scores[r * kScoreStride + c];
  }

  // Moves what has been summed in T to the wider sums.
  void flush(Index chunk, int thread) const {
    if (!kWidens) return;
    T* __restrict recent = recent_[thread];
    Sum* __restrict sums = sums_[chunk];
    for (Index e = 0; e < total_ * pitch_; ++e) sums[e] += recent[e], recent[e] = 0;
  }

  void finish(Sum* out, int threads) const {
    const Sum* total = added_up(sums_, chunks_, total_ * pitch_, threads);
    for (Index j = 0; j < z_.cols; ++j)
      for (int c = 0; c < total_; ++c) out[j * total_ + c] = total[c * pitch_ + slot_of(j)];
    if (!late_offsets_) return;
    const Sum* scores = added_up(group_scores_, chunks_, z_.groups * total_, 1);
    for (Index g = 0; g < z_.groups; ++g)
      for (Index j = 0; j < z_.cols; ++j)
        for (int c = 0; c < total_; ++c) out[j * total_ + c] -= late_offsets_[g * z_.cols + j] * scores[g * total_ + c];
  }

 private:
  static constexpr bool kWidens = !std::is_same_v<T, Sum>;

  void postpone_offsets() {
    late_offsets_ = static_cast<const Sum*>(std::exchange(z_.offsets, nullptr));
    group_scores_.reserve(chunks_, z_.groups * total_);
    offset_scores_.assign(z_.groups * k_, 0);
    for (Index g = 0; g < z_.groups; ++g)
      for (Index j = 0; j < z_.cols; ++j)
        for (int c = 0; c < k_; ++c)
          offset_scores_[g * k_ + c] += late_offsets_[g * z_.cols + j] * packed_[0][c * pitch_ + slot_of(j)];
  }

  Index slot_of(Index column) const {
    const Index whole = z_.cols / kLanes<T> * kLanes<T>;
    return column < whole || whole == 0 ? column : column + whole + kLanes<T> - z_.cols;
  }

  template <class Visitor>
  void with_tile(Index first, Index count, int thread, Visitor visit) const {
    const Index cols = z_.cols, stride = z_.row_stride;
    if (reading_ == kStaged)
      return visit(Tile<T, T, false>{tiles_[thread], pitch_, count, std::max<Index>(cols, kLanes<T>), nullptr});
    const T* own = static_cast<const T*>(z_.data);
    if (reading_ == kInPlace) return visit(Tile<T, T, false>{own + first * stride, stride, count, cols, nullptr});
    const T* offsets[kMaxTile];
    for (Index r = 0; r < count; ++r) offsets[r] = offsets_.data() + z_.group(first + r) * cols;
    if (z_.storage == kStorageOf<T>)
      return visit(Tile<T, T, true>{own + first * stride, stride, count, cols, offsets});
    visit(Tile<T, float, true>{static_cast<const float*>(z_.data) + first * stride, stride, count, cols, offsets});
  }

  Block z_;
  enum { kInPlace, kCentring, kStaged } reading_;
  int k_, total_;
  Index chunks_, pitch_, step_;
  std::vector<T> offsets_;
  Scratch<T> packed_, tiles_, recent_;
  Scratch<Sum> sums_;
  const Sum* late_offsets_ = nullptr;
  std::vector<Sum> offset_scores_;  // each group's offset times the vectors
  Scratch<Sum> group_scores_;       // the sum of each group's scores
};
