// Products with tall, narrow matrices, on which a general BLAS spends most of its time packing.

// out[i][j] = base[i][j] + the sum over k of a[i * a_row + k * a_depth] * b[k * cols + j]
template <class T, int I, int J>
TR_INLINE void narrow_tile(const T* a, Index a_row, Index a_depth, const T* b, Index depth, Index cols,
                           const T* base, T* out) {
  Vec<T> sums[I][J] = {};
  for (Index k = 0; k < depth; ++k) {
    Vec<T> row[J];
    TR_UNROLL for (int j = 0; j < J; ++j) row[j] = load(b + k * cols + j * kLanes<T>);
    TR_UNROLL for (int i = 0; i < I; ++i) {
      TR_UNROLL for (int j = 0; j < J; ++j) sums[i][j] += row[j] * a[i * a_row + k * a_depth];
    }
  }
  TR_UNROLL for (int i = 0; i < I; ++i) {
    TR_UNROLL for (int j = 0; j < J; ++j) {
      const Index at = i * cols + j * kLanes<T>;
      store(out + at, base ? sums[i][j] + load(base + at) : sums[i][j]);
    }
  }
}

// A whole product, for cols of at least one vector. `base` must not be `out`: the last vector of a row
// may overlap the one before.
template <class T>
__attribute__((noinline)) void narrow_product(const T* a, Index a_row, Index a_depth, Index rows, const T* b,
                                              Index depth, Index cols, const T* base, T* out) {
  auto band = [&](Index i, auto I) __attribute__((always_inline)) {
    auto tile = [&](Index j, auto J) __attribute__((always_inline)) {
      narrow_tile<T, I, J>(a + i * a_row, a_row, a_depth, b + j, depth, cols, base ? base + i * cols + j : nullptr,
                           out + i * cols + j);
    };
    each_column_group<3>(int(cols / kLanes<T>), [&](int v, auto J) { tile(v * kLanes<T>, J); });
    if (cols % kLanes<T>) tile(cols - kLanes<T>, std::integral_constant<int, 1>());
  };
  Index i = 0;
  for (; i + 4 <= rows; i += 4) band(i, std::integral_constant<int, 4>());
  for (; i < rows; ++i) band(i, std::integral_constant<int, 1>());
}

template <class T>
void tall_product_as(const TallArgs& a, int threads) {
  constexpr Index kRows = 64;
  const Index p = a.cols, chunks = chunk_count(a.rows * p, p * p);
  const T *x = static_cast<const T*>(a.x), *u = static_cast<const T*>(a.u);
  T* out = static_cast<T*>(a.out);
  Scratch<T> sums;  // two for each chunk, which take turns as base and output
  if (!a.small) sums.reserve(2 * chunks, p * p);
  parallel(chunks, threads, [&](Index chunk, int) {
    const Index begin = a.rows * chunk / chunks, end = a.rows * (chunk + 1) / chunks;
    if (a.small)
      return narrow_product(x + begin * p, p, 1, end - begin, static_cast<const T*>(a.small), p, p,
                            u ? u + begin * p : nullptr, out + begin * p);
    Index turn = ceil_div(end - begin, kRows) % 2;  // so that the last sum lands in the first of the two
    std::fill_n(sums[2 * chunk + turn], p * p, T(0));
    for (Index first = begin; first < end; first += kRows, turn ^= 1)
      narrow_product<T>(x + first * p, 1, p, p, u + first * p, std::min(kRows, end - first), p,
                        sums[2 * chunk + turn], sums[2 * chunk + (turn ^ 1)]);
  });
  if (a.small) return;
  std::fill_n(out, p * p, T(0));
  for (Index chunk = 0; chunk < chunks; ++chunk)
    for (Index e = 0; e < p * p; ++e) out[e] += sums[2 * chunk][e];
}

inline void tall_product(const TallArgs& a, int threads) {
  a.single ? tall_product_as<float>(a, threads) : tall_product_as<double>(a, threads);
}
