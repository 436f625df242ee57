// Weighted column sums and sums of squares of a block's centred rows, for each group.

// Rows of one group are added this many at a time, so that the sums are read and written less often.
constexpr int kRowsAtOnce = 4;
// How far ahead in a row its memory is asked for, in bytes.
constexpr Index kReach = 1024;

template <int R, class S>
TR_INLINE void add_moments(const S* const* rows, const double* weights, const double* __restrict offset, Index cols,
                           double* __restrict sums, double* __restrict squares) {
  constexpr int kLine = 8;
  const S* row[R];
  double weight[R];
  TR_UNROLL for (int r = 0; r < R; ++r) row[r] = rows[r], weight[r] = weights[r];
  auto add = [&](Index j) __attribute__((always_inline)) {
    double sum = sums[j], square = squares[j];
    TR_UNROLL for (int r = 0; r < R; ++r) {
      const double value = double(row[r][j]) - offset[j], weighted = weight[r] * value;
      sum += weighted, square += weighted * value;
    }
    sums[j] = sum, squares[j] = square;
  };
  Index j = 0;
  for (; j + kLine <= cols; j += kLine) {
    TR_UNROLL for (int r = 0; r < R; ++r) __builtin_prefetch(reinterpret_cast<const char*>(row[r] + j) + kReach);
    _Pragma("omp simd") for (int i = 0; i < kLine; ++i) add(j + i);
  }
  for (; j < cols; ++j) add(j);
}

// The rows of one group that wait for others to be added with.
struct Waiting {
  Index rows[kRowsAtOnce];
  int count;
};

// Adds rows [first, end) of z, which lie `stride` apart from `data` on, to `totals`.
template <class S>
void add_rows_by_group(const Block& z, const S* data, Index stride, Index first, Index end, const double* offsets,
                       Waiting* waiting, double* totals) {
  auto add = [&](Index group, auto R) {
    const S* rows[R];
    double weights[R];
    for (int r = 0; r < R; ++r) {
      const Index row = waiting[group].rows[--waiting[group].count];
      rows[r] = data + (row - first) * stride, weights[r] = z.weight(row);
    }
    double* sums = totals + group * z.cols;
    add_moments<R>(rows, weights, offsets + group * z.cols, z.cols, sums, sums + z.groups * z.cols);
  };
  // Neighbouring rows come from far apart, since memory serves several streams faster than one.
  const Index part = ceil_div(end - first, kRowsAtOnce);
  for (Index i = 0; i < part; ++i)
    for (Index row = first + i; row < end; row += part) {
      const Index group = z.group(row);
      waiting[group].rows[waiting[group].count++] = row;
      if (waiting[group].count == kRowsAtOnce) add(group, std::integral_constant<int, kRowsAtOnce>());
    }
  for (Index row = first; row < end; ++row)
    if (waiting[z.group(row)].count) add(z.group(row), std::integral_constant<int, 1>());
}

// Stored entries are centred one by one. Each absent one is minus its offset, so they are counted.
inline void sparse_moments(const Block& z, const double* offsets, double* sums) {
  struct Tally {
    double weight = 0;
    Index rows = 0;
  };
  const Index half = z.groups * z.cols;
  std::vector<Tally> in_group(z.groups), stored(half);
  double* squares = sums + half;
  std::fill_n(sums, 2 * half, 0.0);
  visit_sparse(z, [&](auto values, auto indices) {
    for (Index row = 0; row < z.rows; ++row) {
      const Index group = z.group(row);
      const double weight = z.weight(row);
      in_group[group].weight += weight, in_group[group].rows += weight > 0;
      for (Index e = z.start(row), end = z.start(row + 1); e < end; ++e) {
        const Index cell = group * z.cols + indices[e];
        const double value = values[e] - offsets[cell], weighted = weight * value;
        sums[cell] += weighted, squares[cell] += weighted * value;
        stored[cell].weight += weight, stored[cell].rows += weight > 0;
      }
    }
  });
  for (Index group = 0, cell = 0; group < z.groups; ++group)
    for (Index j = 0; j < z.cols; ++j, ++cell) {
      if (stored[cell].rows == in_group[group].rows) continue;  // what rounding leaves of the weights is no entry
      const double weighted = std::max(in_group[group].weight - stored[cell].weight, 0.0) * offsets[cell];
      sums[cell] -= weighted, squares[cell] += weighted * offsets[cell];
    }
}

inline void moments(const MomentArgs& a, int threads) {
  constexpr Index kTransposed = 32;
  const Block& z = a.block;
  const Index cols = z.cols, half = z.groups * cols;
  const Index chunks = chunk_count(z.entries(), 2 * half), stride = round_up(cols, 8) + 8;
  const std::vector<double> zeros(z.offsets ? 0 : cols, 0.0);
  const double* offsets = z.offsets ? static_cast<const double*>(z.offsets) : zeros.data();
  if (z.sparse()) return sparse_moments(z, offsets, a.out);
  std::vector<Waiting> waiting(threads * (z.groups + 2), Waiting{});  // with a cache line between threads
  Block uncentred = z;
  uncentred.offsets = nullptr;
  Scratch<double> totals, tiles;
  totals.reserve(chunks, 2 * half);
  if (!row_major(z)) tiles.reserve(threads, kTransposed * stride);
  parallel(chunks, threads, [&](Index chunk, int thread) {
    std::fill_n(totals[chunk], 2 * half, 0.0);
    Waiting* own = waiting.data() + thread * (z.groups + 2);
    const Index begin = z.rows * chunk / chunks, end = z.rows * (chunk + 1) / chunks;
    if (row_major(z))
      return visit_dense(z, [&](auto data) {
        add_rows_by_group(z, data + begin * z.row_stride, z.row_stride, begin, end, offsets, own, totals[chunk]);
      });
    for (Index first = begin; first < end; first += kTransposed) {
      const Index count = std::min(kTransposed, end - first);
      stage(uncentred, first, count, tiles[thread], stride);
      add_rows_by_group(z, tiles[thread], stride, first, first + count, offsets, own, totals[chunk]);
    }
  });
  std::copy_n(added_up(totals, chunks, 2 * half, threads), 2 * half, a.out);
}
