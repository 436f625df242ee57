// CountSketch. Each output entry has one owner, which adds its rows in a fixed order: no atomics.
// A sparse block's offsets are left to the caller.

constexpr Index kMaxLead = 8;

// For each bucket, the rows that land in it and their signs. kMaxLead spare entries allow looking ahead.
template <class T>
struct BucketLists {
  std::vector<Index> starts, rows;
  std::vector<T> signs;

  explicit BucketLists(const CountSketchArgs& a)
      : starts(a.size + 2, 0), rows(a.nonzeros * a.block.rows + kMaxLead, 0), signs(rows.size()) {
    const Index n = a.block.rows;
    for (Index e = 0; e < a.nonzeros * n; ++e) ++starts[a.buckets[e] + 2];
    for (Index b = 0; b < a.size; ++b) starts[b + 2] += starts[b + 1];
    for (Index i = 0; i < n; ++i)
      for (Index e = i; e < a.nonzeros * n; e += n) {
        const Index slot = starts[a.buckets[e] + 1]++;
        rows[slot] = i;
        signs[slot] = static_cast<const T*>(a.signs)[e];
      }
  }
};

// out += the signed sum of R centred rows. Several rows at once keep more of memory's bandwidth in
// use, as does fetching the rows that come later line by line.
template <int R, bool kCentred, class T, class S>
TR_INLINE void add_rows(T* __restrict out, const Block& z, const S* data, const Index* rows, const T* signs,
                        const Index* later) {
  constexpr int kLine = 64 / sizeof(T);
  const S *row[R], *next[R];
  const T* offset[R];
  T sign[R];
  TR_UNROLL for (int r = 0; r < R; ++r) {
    row[r] = data + rows[r] * z.row_stride, next[r] = data + later[r] * z.row_stride;
    offset[r] = offset_of<T>(z, rows[r]), sign[r] = signs[r];
  }
  auto add = [&](Index j) __attribute__((always_inline)) {
    T sum = out[j];
    TR_UNROLL for (int r = 0; r < R; ++r) sum += sign[r] * (kCentred ? T(row[r][j]) - offset[r][j] : T(row[r][j]));
    out[j] = sum;
  };
  const Index cols = z.cols, reach = std::min<Index>(cols, 768 / sizeof(S)), turn = cols - reach;
  Index j = 0;
  for (; j + kLine <= cols; j += kLine) {
    __builtin_prefetch(out + cols + j, 1);  // the next bucket
    TR_UNROLL for (int r = 0; r < R; ++r) __builtin_prefetch(j < turn ? row[r] + j + reach : next[r] + (j - turn));
    _Pragma("omp simd") for (int i = 0; i < kLine; ++i) add(j + i);
  }
  TR_UNROLL for (int r = 0; r < R; ++r) __builtin_prefetch(next[r] + reach - 1);
  for (; j < cols; ++j) add(j);
}

// out += the signed sum of `count` dense rows. The list goes on for `lead` more, which are only fetched.
template <class T>
void add_listed_rows(T* out, const Block& z, const Index* rows, const T* signs, Index count, Index lead) {
  auto add = [&](auto data, auto kCentred) {
    Index e = 0;
    for (; e + 4 <= count; e += 4) add_rows<4, kCentred>(out, z, data, rows + e, signs + e, rows + e + lead);
    if (e + 2 <= count) add_rows<2, kCentred>(out, z, data, rows + e, signs + e, rows + e + lead), e += 2;
    if (e < count) add_rows<1, kCentred>(out, z, data, rows + e, signs + e, rows + e + lead);
  };
  visit_dense(z, [&](auto data) { z.offsets ? add(data, std::true_type()) : add(data, std::false_type()); });
}

template <class T>
void sketch_by_buckets(const CountSketchArgs& a, int threads) {
  const Block& z = a.block;
  const BucketLists<T> lists(a);
  const Index jobs = std::min<Index>(a.size, 16 * threads);
  parallel(jobs, threads, [&](Index job, int) {
    for (Index b = a.size * job / jobs; b < a.size * (job + 1) / jobs; ++b) {
      T* out = static_cast<T*>(a.out) + b * z.cols;
      if (a.overwrite) std::fill_n(out, z.cols, T(0));
      if (!z.sparse()) {
        const Index first = lists.starts[b], lead = z.cols * item_bytes(z) < 1024 ? kMaxLead : 4;
        add_listed_rows(out, z, &lists.rows[first], &lists.signs[first], lists.starts[b + 1] - first, lead);
        continue;
      }
      visit_sparse(z, [&](auto values, auto indices) {
        for (Index e = lists.starts[b]; e < lists.starts[b + 1]; ++e) {
          const Index row = lists.rows[e], later = z.start(lists.rows[e + 4]);
          const T sign = lists.signs[e];
          __builtin_prefetch(values + later);
          __builtin_prefetch(indices + later);
          for (Index f = z.start(row), end = z.start(row + 1); f < end; ++f) out[indices[f]] += sign * T(values[f]);
        }
      });
    }
  });
}

// Column-major data would miss the cache on every entry of a gathered row, so narrow panels of
// columns are scattered instead.
template <class T>
void sketch_by_panels(const CountSketchArgs& a, int threads) {
  constexpr Index kPanelWidth = 8;
  const Block& z = a.block;
  const T* signs = static_cast<const T*>(a.signs);
  Scratch<T> panels;
  panels.reserve(threads, a.size * kPanelWidth);
  parallel(ceil_div(z.cols, kPanelWidth), threads, [&](Index job, int thread) {
    const Index j0 = job * kPanelWidth, width = std::min(kPanelWidth, z.cols - j0);
    T* __restrict panel = panels[thread];
    std::fill_n(panel, a.size * kPanelWidth, T(0));
    visit_dense(z, [&](auto data) {
      for (Index i = 0; i < z.rows; ++i) {
        T row[kPanelWidth];
        const T* offset = offset_of<T>(z, i);
        TR_UNROLL for (Index j = 0; j < kPanelWidth; ++j) {
          const Index col = j0 + std::min(j, width - 1);
          row[j] = T(data[i * z.row_stride + col * z.col_stride]) - (offset ? offset[col] : T(0));
        }
        for (Index e = i; e < a.nonzeros * z.rows; e += z.rows) {
          T* target = panel + a.buckets[e] * kPanelWidth;
          const T sign = signs[e];
          TR_UNROLL for (Index j = 0; j < kPanelWidth; ++j) target[j] += sign * row[j];
        }
      }
    });
    for (Index b = 0; b < a.size; ++b) {
      T* out = static_cast<T*>(a.out) + b * z.cols + j0;
      for (Index j = 0; j < width; ++j) out[j] = (a.overwrite ? T(0) : out[j]) + panel[b * kPanelWidth + j];
    }
  });
}

inline void count_sketch(const CountSketchArgs& a, int threads) {
  if (a.block.entries() * a.nonzeros < 32768) threads = 1;
  if (a.block.sparse() || row_major(a.block))
    a.single ? sketch_by_buckets<float>(a, threads) : sketch_by_buckets<double>(a, threads);
  else
    a.single ? sketch_by_panels<float>(a, threads) : sketch_by_panels<double>(a, threads);
}
