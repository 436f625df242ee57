// The Gram matrix of one or two views, centred and scaled on the way into the multiply. Sums over
// kDepth rows run in the working type and are then added up in float64.

constexpr Index kDepth = 192;
constexpr int kTileRows = kVectorBytes == 64 ? 8 : 4;
template <class T>
constexpr Index kPanel = 3 * kLanes<T>;

// out[i][j] += sum over r of left[r][i] * right[r][j], for i < height and j < width
template <class T>
__attribute__((noinline)) void outer_tile(const T* left, const T* right, Index depth, double* out, Index cols,
                                          Index height, Index width) {
  for (Index i = 0; i < height; ++i)
    for (Index j = 0; j < width + 7; j += 8) __builtin_prefetch(out + i * cols + j, 1);
  Vec<T> sums[kTileRows][3] = {};
  _Pragma("GCC unroll 2") for (Index r = 0; r < depth; ++r, left += kPanel<T>, right += kPanel<T>) {
    const Vec<T> b0 = load(right), b1 = load(right + kLanes<T>), b2 = load(right + 2 * kLanes<T>);
    TR_UNROLL for (int i = 0; i < kTileRows; ++i) {
      sums[i][0] += b0 * left[i];
      sums[i][1] += b1 * left[i];
      sums[i][2] += b2 * left[i];
    }
  }
  T tile[kTileRows][kPanel<T>];
  TR_UNROLL for (int i = 0; i < kTileRows; ++i) {
    TR_UNROLL for (int j = 0; j < 3; ++j) store(tile[i] + j * kLanes<T>, sums[i][j]);
  }
  for (Index i = 0; i < height; ++i) {
    if (width == kPanel<T>) {
      _Pragma("omp simd") for (Index j = 0; j < kPanel<T>; ++j) out[i * cols + j] += tile[i][j];
    } else {
      for (Index j = 0; j < width; ++j) out[i * cols + j] += tile[i][j];
    }
  }
}

template <class T>
void gram_by_panels(const GramMatrixArgs& a, Index cols, int threads) {
  constexpr Index kWide = kPanel<T>, kGroup = 16, kBatch = 16;
  const Index rows = a.blocks[0].rows, panels = ceil_div(cols, kWide), padded = panels * kWide;
  const Index layers = std::clamp<Index>(1024 / cols, 1, ceil_div(rows, kDepth));
  const Index groups = ceil_div(panels, kGroup);
  std::vector<double> scale(padded, 0.0);
  std::copy_n(a.scale, cols, scale.begin());
  Scratch<T> packed;  // one array for each layer of rows and panel of columns
  packed.reserve(layers * panels, kDepth * kWide + kTileRows);
  Scratch<double> staged;
  staged.reserve(threads, kBatch * padded);
  std::fill_n(packed[0], packed[layers * panels] - packed[0], T(0));
  std::fill_n(staged[0], staged[threads] - staged[0], 0.0);
  if (rows * cols * cols < (1 << 20)) threads = 1;

  for (Index base = 0; base < rows; base += layers * kDepth) {
    const Index slab = std::min(layers * kDepth, rows - base);
    parallel(ceil_div(slab, kBatch), threads, [&](Index job, int thread) {
      const Index first = job * kBatch, count = std::min(kBatch, slab - first);
      for (Index v = 0, j = 0; v < a.views; j += a.blocks[v++].cols)
        stage(a.blocks[v], base + first, count, staged[thread] + j, padded);
      double roots[kBatch];
      for (Index r = 0; r < count; ++r) roots[r] = std::sqrt(a.blocks[0].weight(base + first + r));
      for (Index p = 0; p < panels; ++p)
        for (Index r = 0; r < count; ++r) {
          T* target = packed[first / kDepth * panels + p] + (first % kDepth + r) * kWide;
          const double *source = staged[thread] + r * padded + p * kWide, *factor = scale.data() + p * kWide;
          _Pragma("omp simd") for (Index j = 0; j < kWide; ++j) target[j] = T(source[j] * roots[r] * factor[j]);
        }
    });
    // Neighbouring jobs share a group of right-hand panels, which stays in the second-level cache.
    parallel(groups * panels, threads, [&](Index job, int) {
      const Index own = job % panels, group = job / panels, end = std::min(panels, (group + 1) * kGroup);
      for (Index layer = 0; layer * kDepth < slab; ++layer)
        for (Index p = std::max(own, group * kGroup); p < end; ++p)
          for (Index i = 0, row = own * kWide; i < kWide && row < cols; i += kTileRows, row += kTileRows)
            outer_tile(packed[layer * panels + own] + i, packed[layer * panels + p],
                       std::min(kDepth, slab - layer * kDepth), a.out + row * cols + p * kWide, cols,
                       std::min<Index>({kTileRows, kWide - i, cols - row}), std::min(kWide, cols - p * kWide));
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
