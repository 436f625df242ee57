// The derivatives of a CP decomposition's squared error, from the tables of manifolds/cp_least_squares.py.
// Points and vectors are transposed here, so that each term has a row, which no other term's work writes to.

template <class T>
class SquaredError {
 public:
  explicit SquaredError(const SquaredErrorArgs& a) : a_(a) {
    for (Index k = 0; k < a.modes; ++k) starts_[k] = size_, size_ += a.lengths[k];
    x_ = transposed(a.x), u_ = transposed(a.u), half_.assign(x_.size(), T(0));
  }

  double run(int threads) {
    const Index rank = a_.rank;
    Index work = size_ * rank * rank;
    each_table([&](Index k, Index l, const T*) { work += rank * a_.lengths[k] * a_.lengths[l]; });
    std::vector<double> own_sizes(rank);
    each_range(rank, threads_for(work, threads), [&](Index begin, Index end) {
      for (Index c = begin; c < end; ++c) own_sizes[c] = add_own_part(c), subtract_data(c);
    });
    T* out = static_cast<T*>(a_.out);
    for (Index i = 0; i < size_; ++i)
      for (Index c = 0; c < rank; ++c) out[i * rank + c] = 2 * half_[c * size_ + i];
    // Along each factor, half the gradient is the point's squared size less its overlap with the data.
    double added = 2 * wide_dot(x_.data(), half_.data(), size_ * rank) / a_.modes;
    for (double own : own_sizes) added -= own;
    return added;
  }

 private:
  std::vector<T> transposed(const void* tall) const {
    std::vector<T> rows(tall ? size_ * a_.rank : 0);
    for (Index i = 0; tall && i < size_; ++i)
      for (Index c = 0; c < a_.rank; ++c) rows[c * size_ + i] = static_cast<const T*>(tall)[i * a_.rank + c];
    return rows;
  }

  template <class Visitor>
  void each_table(Visitor visit) const {
    for (Index k = 0, pair = 0; k < a_.modes; ++k)
      for (Index l = k + 1; l < a_.modes; ++l, ++pair)
        if (a_.tables[pair]) visit(k, l, static_cast<const T*>(a_.tables[pair]));
  }

  // The column of term c in mode k.
  T* column(std::vector<T>& rows, Index c, Index k) const { return rows.data() + c * size_ + starts_[k]; }

  static TR_INLINE void add(T* __restrict sums, T factor, const T* __restrict row, Index length) {
    for (Index i = 0; i < length; ++i) sums[i] += factor * row[i];
  }

  // What the point's own squared size adds to the derivative. Returns this term's share of that size.
  double add_own_part(Index c) {
    double own_size = 0, grams[kMostFactors], rates[kMostFactors] = {};
    for (Index d = 0; d < a_.rank; ++d) {
      double overlap = 1;
      for (Index k = 0; k < a_.modes; ++k) {
        const Index n = a_.lengths[k];
        overlap *= grams[k] = wide_dot(column(x_, c, k), column(x_, d, k), n);
        if (a_.u)
          rates[k] = wide_dot(column(x_, c, k), column(u_, d, k), n) + wide_dot(column(u_, c, k), column(x_, d, k), n);
      }
      own_size += overlap;
      for (Index k = 0; k < a_.modes; ++k) {
        double weight = 1, rate = 0;  // the product of the other modes' grams, and its derivative along u
        for (Index l = 0; l < a_.modes; ++l)
          if (l != k) rate = rate * grams[l] + weight * rates[l], weight *= grams[l];
        add(column(half_, c, k), T(a_.u ? rate : weight), column(x_, d, k), a_.lengths[k]);
        if (a_.u) add(column(half_, c, k), T(weight), column(u_, d, k), a_.lengths[k]);
      }
    }
    return own_size;
  }

  // The Hessian takes every table both ways. The gradient takes one for each mode.
  void subtract_data(Index c) {
    std::vector<T>& v = a_.u ? u_ : x_;
    each_table([&](Index k, Index l, const T* table) {
      const Index m = a_.lengths[k], n = a_.lengths[l];
      const T *left = column(v, c, k), *right = column(v, c, l), *rows = table + c * m * n;
      T *to_left = a_.u || k == 0 ? column(half_, c, k) : nullptr, *to_right = column(half_, c, l);
      if (n > kShortRow) return subtract_products(rows, m, n, left, right, to_left, to_right);
      with_constant<kShortRow>(int(n), [&](auto N) { subtract_products(rows, m, N, left, right, to_left, to_right); });
    });
  }

  // to_right -= left' rows, and to_left -= rows right unless it is null. Short rows have a constant length n.
  template <class Length>
  static void subtract_products(const T* __restrict rows, Index m, Length n, const T* __restrict left,
                                const T* __restrict right, T* __restrict to_left, T* __restrict to_right) {
    for (Index i = 0; i < m; ++i) add(to_right, -left[i], rows + i * n, n);
    for (Index i = 0; to_left && i < m; ++i) to_left[i] -= T(wide_dot(rows + i * n, right, n));
  }

  static constexpr int kShortRow = 12;
  const SquaredErrorArgs& a_;
  Index size_ = 0, starts_[kMostFactors];
  std::vector<T> x_, u_, half_;
};

inline double squared_error(const SquaredErrorArgs& a, int threads) {
  return a.single ? SquaredError<float>(a).run(threads) : SquaredError<double>(a).run(threads);
}
