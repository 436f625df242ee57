// The Gram matrix of one or two views, centred and scaled on the way into the multiply. Sums over
// kDepth rows run in the working type and are then added up in float64.

constexpr Index kDepth = 192;
constexpr int kTileRows = kVectorBytes == 64 ? 8 : 4;
template <class T>
constexpr Index kPanel = 3 * kLanes<T>;

// out[i][j] += sum over r of left[r][i] * right[r][j], for i < height and j < width, which J vectors cover
template <int J, class T>
__attribute__((noinline)) void outer_tile(const T* left, const T* right, Index depth, double* out, Index cols,
                                          Index height, Index width) {
  for (Index i = 0; i < height; ++i)
    for (Index j = 0; j < width + 7; j += 8) __builtin_prefetch(out + i * cols + j, 1);
  Vec<T> sums[kTileRows][J] = {};
  _Pragma("GCC unroll 2") for (Index r = 0; r < depth; ++r, left += kPanel<T>, right += kPanel<T>) {
    Vec<T> b[J];
    TR_UNROLL for (int j = 0; j < J; ++j) b[j] = load(right + j * kLanes<T>);
    TR_UNROLL for (int i = 0; i < kTileRows; ++i) {
      TR_UNROLL for (int j = 0; j < J; ++j) sums[i][j] += b[j] * left[i];
    }
  }
  T tile[kTileRows][J * kLanes<T>];
  TR_UNROLL for (int i = 0; i < kTileRows; ++i) {
    TR_UNROLL for (int j = 0; j < J; ++j) store(tile[i] + j * kLanes<T>, sums[i][j]);
  }
  for (Index i = 0; i < height; ++i) {
    if (width == J * kLanes<T>) {
      _Pragma("omp simd") for (Index j = 0; j < J * kLanes<T>; ++j) out[i * cols + j] += tile[i][j];
    } else {
      for (Index j = 0; j < width; ++j) out[i * cols + j] += tile[i][j];
    }
  }
}

// What two rows are mixed by: first' = a first + b second, and second' = c first + d second.
struct Mixture {
  double a, b, c, d;
};

// A rotation leaves the Gram matrix as it is. In float32 it keeps values that repeat, such as zeros and
// counts, from rounding the same way each time: on images, that makes the errors some twenty times smaller.
template <class T>
TR_INLINE Mixture mixture(const Block& z, Index row, bool has_second) {
  const double first = z.weights ? std::sqrt(z.weights[row]) : 1;
  const double second = !has_second ? 0 : z.weights ? std::sqrt(z.weights[row + 1]) : 1;
  if (sizeof(T) == 8) return {first, 0, 0, second};
  const double t = 0.2 + 0.6 * (std::uint32_t(row) * 2654435769u) / 4294967296.0;  // the tangent of half the angle
  const double cosine = (1 - t * t) / (1 + t * t), sine = 2 * t / (1 + t * t);
  return {cosine * first, sine * second, -sine * first, cosine * second};
}

template <class T>
void gram_by_panels(const GramMatrixArgs& a, Index cols, int threads) {
  constexpr Index kWide = kPanel<T>, kGroup = 16, kBatch = 32;
  const Index rows = a.blocks[0].rows, panels = ceil_div(cols, kWide), padded = panels * kWide;
  const Index layers = std::clamp<Index>(1024 / cols, 1, ceil_div(rows, kDepth));
  const Index groups = ceil_div(panels, kGroup), deepest = std::min(kDepth, round_up(rows, 2));
  // Transposing needs many rows at once. Otherwise two at a time stay in the first-level cache.
  const bool transposes =
      std::any_of(a.blocks, a.blocks + a.views, [](auto& z) { return !z.sparse() && !row_major(z); });
  const Index together = transposes || cols < 128 ? kBatch : 2;
  if (rows * cols * cols < (1 << 20)) threads = 1;
  std::vector<double> scale(padded, 0.0);
  std::copy_n(a.scale, cols, scale.begin());
  Scratch<T> packed;  // one array for each layer of rows and panel of columns
  packed.reserve(layers * panels, deepest * kWide + kTileRows);
  for (Index p = 0; p < layers * panels; ++p) std::fill_n(packed[p] + deepest * kWide, kTileRows, T(0));
  Scratch<double> staged;
  staged.reserve(threads, together * padded);
  std::fill(staged[0], staged[threads], 0.0);

  // Rows `row` and `row + 1` of the data lie at `source`, and become rows `place` and `place + 1` of the slab.
  auto pack_pair = [&](const double* source, Index row, Index place) {
    const Mixture m = mixture<T>(a.blocks[0], row, row + 1 < rows);
    Lookahead ahead[kMaxViews];
    for (int v = 0; v < a.views; ++v) {
      const Block& z = a.blocks[v];
      const Index step = ceil_div(2 * z.cols * item_bytes(z), padded / kLanes<double>);
      ahead[v] = z.sparse() ? Lookahead{} : rows_after(z, row + 2, 2, step);
    }
    for (Index p = 0; p < panels; ++p) {
      T* __restrict target = packed[place / kDepth * panels + p] + place % kDepth * kWide;
      for (Index j = 0; j < kWide; j += kLanes<double>) {
        for (int v = 0; v < a.views; ++v) ahead[v].fetch();
        const Vec<double> factor = load(&scale[p * kWide + j]);
        const Vec<double> first = load(source + p * kWide + j) * factor;
        const Vec<double> second = load(source + padded + p * kWide + j) * factor;
        store_as(target + j, m.a * first + m.b * second);
        store_as(target + kWide + j, m.c * first + m.d * second);
      }
    }
  };

  for (Index base = 0; base < rows; base += layers * kDepth) {
    const Index slab = std::min(layers * kDepth, rows - base);
    parallel(ceil_div(slab, kBatch), threads, [&](Index job, int thread) {
      for (Index first = job * kBatch; first < std::min(slab, (job + 1) * kBatch); first += together) {
        const Index count = std::min(together, slab - first);
        for (Index v = 0, j = 0; v < a.views; j += a.blocks[v++].cols)
          stage(a.blocks[v], base + first, count, staged[thread] + j, padded);
        for (Index r = 0; r < count; r += 2) pack_pair(staged[thread] + r * padded, base + first + r, first + r);
      }
    });
    // Neighbouring jobs share a group of right-hand panels, which stays in the second-level cache.
    parallel(groups * panels, threads, [&](Index job, int) {
      const Index own = job % panels, group = job / panels, end = std::min(panels, (group + 1) * kGroup);
      for (Index layer = 0; layer * kDepth < slab; ++layer)
        for (Index p = std::max(own, group * kGroup); p < end; ++p)
          for (Index i = 0, row = own * kWide; i < kWide && row < cols; i += kTileRows, row += kTileRows) {
            const Index skipped = p == own ? i / kLanes<T> * kLanes<T> : 0;  // they lie beneath the diagonal
            const Index column = p * kWide + skipped, width = std::min(kWide - skipped, cols - column);
            with_constant<3>(int(ceil_div(width, kLanes<T>)), [&](auto J) {
              outer_tile<J>(packed[layer * panels + own] + i, packed[layer * panels + p] + skipped,
                            std::min(kDepth, round_up(slab, 2) - layer * kDepth), a.out + row * cols + column, cols,
                            std::min<Index>({kTileRows, kWide - i, cols - row}), width);
            });
          }
    });
  }
}

// For very sparse rows: products of stored entries only, with a sparse block's offsets left to the
// caller. Every thread reads all rows and owns every threads-th row of the output.
inline void gram_by_entries(const GramMatrixArgs& a, Index cols, int threads) {
  Scratch<double> all_values;
  Scratch<Index> all_places;
  all_values.reserve(threads, cols);
  all_places.reserve(threads, cols);
  std::vector<int> owner(cols);
  for (Index j = 0; j < cols; ++j) owner[j] = j % threads;
  parallel(threads, threads, [&](Index job, int) {
    double* values = all_values[job];
    Index* places = all_places[job];
    for (Index row = 0; row < a.blocks[0].rows; ++row) {
      Index count = 0;
      for (Index v = 0, shift = 0; v < a.views; shift += a.blocks[v++].cols) {
        const Block& z = a.blocks[v];
        if (z.sparse()) {
          visit_sparse(z, [&](auto data, auto indices) {
            for (Index e = z.start(row), end = z.start(row + 1); e < end && count < cols; ++e)
              values[count] = data[e], places[count++] = shift + indices[e];
          });
        } else if (count + z.cols <= cols) {
          stage(z, row, 1, values + count, 0);
          for (Index j = 0; j < z.cols; ++j) places[count++] = shift + j;
        }
      }
      for (Index e = 0; e < count; ++e) values[e] *= a.scale[places[e]];
      for (Index e = 0; e < count; ++e)
        if (owner[places[e]] == job) {
          double *target = a.out + places[e] * cols, value = values[e] * a.blocks[0].weight(row);
          for (Index f = e; f < count; ++f) target[places[f]] += value * values[f];
        }
    }
  });
}

inline void gram_matrix(const GramMatrixArgs& a, int threads) {
  const Index cols = a.blocks[0].cols + (a.views == 2 ? a.blocks[1].cols : 0);
  if (a.by_entries) gram_by_entries(a, cols, threads);
  else a.single ? gram_by_panels<float>(a, cols, threads) : gram_by_panels<double>(a, cols, threads);
}
