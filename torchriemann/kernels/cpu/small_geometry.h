// A solver's geometry on small points, where each call to torch would cost more than its arithmetic.
// The formulas are those of manifolds/. All work is in float64, on matrices that are stored by rows.

// out += factor * a b, where a[i][k] lies at i * a_row + k * a_depth.
inline void add_small_product(double* out, double factor, const double* a, Index a_row, Index a_depth, Index rows,
                              const double* b, Index depth, Index cols) {
  Index j = 0;
  auto columns = [&](auto K) __attribute__((always_inline)) {
    for (; j + K <= cols; j += K) {
      Index i = 0;
      for (; i + 2 <= rows; i += 2) {  // two rows hide the latency of one
        Short<double, K> upper, lower;
        for (Index k = 0; k < depth; ++k) {
          upper.add(a[i * a_row + k * a_depth], b + k * cols + j);
          lower.add(a[(i + 1) * a_row + k * a_depth], b + k * cols + j);
        }
        upper.add_to(out + i * cols + j, factor);
        lower.add_to(out + (i + 1) * cols + j, factor);
      }
      if (i == rows) continue;
      Short<double, K> last;
      for (Index k = 0; k < depth; ++k) last.add(a[i * a_row + k * a_depth], b + k * cols + j);
      last.add_to(out + i * cols + j, factor);
    }
  };
  columns(std::integral_constant<int, 8>());
  columns(std::integral_constant<int, 4>());
  columns(std::integral_constant<int, 2>());
  columns(std::integral_constant<int, 1>());
}

template <class T>
TR_INLINE double wide_dot(const T* u, const T* v, Index length) {
  constexpr int kStep = kLanes<double>, kSums = 4;
  Vec<double> sums[kSums] = {};
  Index i = 0;
  for (; i + kSums * kStep <= length; i += kSums * kStep) {
    TR_UNROLL for (int s = 0; s < kSums; ++s)
      sums[s] += load_as<double>(u + i + s * kStep) * load_as<double>(v + i + s * kStep);
  }
  for (; i + kStep <= length; i += kStep) sums[0] += load_as<double>(u + i) * load_as<double>(v + i);
  double total = lane_sum<double>((sums[0] + sums[1]) + (sums[2] + sums[3]));
  for (; i < length; ++i) total += double(u[i]) * double(v[i]);
  return total;
}

// One point, the vectors that go with it, and room for the work. A failure sends the call back to torch.
class SmallPoint {
 public:
  // The most arrays that a formula takes: of the point's size, and of cols x cols.
  static constexpr Index kTalls = 8, kSquares = 16;

  SmallPoint(const GeometryArgs& a, double* room) : a_(a), n_(a.rows), p_(a.cols), room_(room) {}

  template <class T>
  bool run(const T* x, const T* egrad, const T* v, const T* u, T* out) {
    x_ = widened(x), egrad_ = widened(egrad), v_ = widened(v), u_ = widened(u);
    if constexpr (std::is_same_v<T, double>) out_ = out;
    else out_ = take(n_ * p_);
    if (a_.operation == kCheck && !std::isfinite(wide_dot(x_, x_, n_ * p_))) return false;
    if (a_.operation == kCheck) return a_.kind != kFactors || factors();
    const bool is_sound = a_.kind == kFlat ? flat() : a_.kind == kSphere ? sphere() : a_.kind == kFactors ? factors() : frame();
    if constexpr (!std::is_same_v<T, double>) std::copy_n(out_, n_ * p_, out);
    return is_sound;
  }

 private:
  // A polar factor that takes more rounds than these belongs to a very long step.
  static constexpr int kMostRounds = 16;

  double* take(Index count) { return std::exchange(room_, room_ + count); }
  double* zeros(Index count) { return static_cast<double*>(std::memset(take(count), 0, count * sizeof(double))); }

  template <class T>
  const double* widened(const T* values) {
    if constexpr (std::is_same_v<T, double>) return values;
    if (!values) return nullptr;
    double* copy = take(n_ * p_);
    std::copy_n(values, n_ * p_, copy);
    return copy;
  }

  // out += factor * tall small
  void add_times(double* out, double factor, const double* tall, Index rows, const double* small) const {
    add_small_product(out, factor, tall, p_, 1, rows, small, p_, p_);
  }
  // out = first' second
  double* overlap(double* out, const double* first, const double* second, Index rows) const {
    std::fill_n(out, p_ * p_, 0.0);
    add_small_product(out, 1, first, 1, p_, p_, second, rows, p_);
    return out;
  }
  double* overlap(const double* first, const double* second, Index rows) {
    return overlap(take(p_ * p_), first, second, rows);
  }
  double* symmetric(double* square) const {
    for (Index i = 0; i < p_; ++i)
      for (Index j = 0; j < i; ++j) square[i * p_ + j] = square[j * p_ + i] = (square[i * p_ + j] + square[j * p_ + i]) / 2;
    return square;
  }

  // Replaces a Gram matrix R'R by the inverse of R. It fails if a squared pivot is below `least` of its entry.
  bool invert_root(double* g, double least) const {
    for (Index i = 0; i < p_; ++i) {
      const double entry = g[i * p_ + i];
      for (Index k = 0; k < i; ++k)
        for (Index j = i; j < p_; ++j) g[i * p_ + j] -= g[k * p_ + i] * g[k * p_ + j];
      if (!(g[i * p_ + i] > least * entry && std::isfinite(entry))) return false;
      const double scale = 1 / std::sqrt(g[i * p_ + i]);
      for (Index j = 0; j < p_; ++j) g[i * p_ + j] = j < i ? 0 : g[i * p_ + j] * scale;
    }
    for (Index j = 0; j < p_; ++j) {
      g[j * p_ + j] = 1 / g[j * p_ + j];
      for (Index i = 0; i < j; ++i) {
        double sum = 0;
        for (Index k = i; k < j; ++k) sum += g[i * p_ + k] * g[k * p_ + j];
        g[i * p_ + j] = -sum * g[j * p_ + j];
      }
    }
    return true;
  }

  bool flat() {
    const bool moves = a_.operation == kRetract;
    for (Index i = 0; i < n_ * p_; ++i) out_[i] = moves ? x_[i] + v_[i] : v_[i];
    return true;
  }

  bool sphere() {
    const double inverse_square = 1 / (a_.radius * a_.radius);
    if (a_.operation == kHessian) {
      const double multiplier = wide_dot(x_, egrad_, n_) * inverse_square;
      for (Index i = 0; i < n_; ++i) out_[i] = v_[i] - multiplier * u_[i];
    } else {
      flat();
    }
    if (a_.operation == kLower) return true;
    if (a_.operation == kRetract) {
      const double length = std::sqrt(wide_dot(out_, out_, n_)) / a_.radius;
      for (Index i = 0; i < n_; ++i) out_[i] /= length;
      return 0 < length && std::isfinite(length);
    }
    const double along = wide_dot(x_, out_, n_) * inverse_square;
    for (Index i = 0; i < n_; ++i) out_[i] -= along * x_[i];
    return true;
  }

  bool frame() {
    flat();
    if (a_.operation == kLower) return true;
    if (a_.operation == kRetract) return orthonormalise();
    if (a_.operation == kHessian) add_times(out_, -1, u_, n_, symmetric(overlap(x_, egrad_, n_)));
    double* along = overlap(x_, out_, n_);
    add_times(out_, -1, x_, n_, a_.kind == kSubspace ? along : symmetric(along));
    return true;
  }

  // Rounds of Cholesky QR, or of Newton and Schulz for the polar factor, until one starts from a near frame.
  bool orthonormalise() {
    const bool is_polar = a_.kind != kFrameByQr;
    const double half_digits = std::sqrt(std::numeric_limits<double>::epsilon());
    double *g = take(p_ * p_), *before = take(n_ * p_);
    for (int round = 0; round < kMostRounds; ++round) {
      overlap(g, out_, out_, n_);
      double error = 0;  // the largest sum of a row of G - I
      for (Index i = 0; i < p_; ++i) {
        double sum = 0;
        for (Index j = 0; j < p_; ++j) sum += std::abs(g[i * p_ + j] - (i == j));
        if (!std::isfinite(sum)) return false;
        error = std::max(error, sum);
      }
      if (is_polar) {
        const double shrink = round == 0 ? std::max((1 + error) / 2, 1.0) : 1;  // so that no eigenvalue exceeds 2
        for (Index e = 0; e < p_ * p_; ++e) g[e] = (3 * (e % (p_ + 1) == 0) - g[e] / shrink) / (2 * std::sqrt(shrink));
      } else if (!invert_root(g, std::sqrt(half_digits))) {
        return false;
      }
      std::copy_n(out_, n_ * p_, before);
      std::fill_n(out_, n_ * p_, 0.0);
      add_times(out_, 1, before, n_, g);
      if (error < (is_polar ? half_digits : 0.5)) return true;
    }
    return false;
  }

  // FixedRank. Side 0 is the left factor, and side 1 the right one.
  bool factors() {
    if (a_.operation == kRetract) return flat();
    const Index rows[2] = {a_.split, n_ - a_.split}, at[2] = {0, a_.split * p_};
    auto overlap_of = [&](int side, const double* first, const double* second) {
      return overlap(first + at[side], second + at[side], rows[side]);
    };
    // Each side of a vector, times the other side's matrix.
    auto add_crossed = [&](double* out, double factor, const double* tall, double* const* small) {
      for (int side : {0, 1}) add_times(out + at[side], factor, tall + at[side], rows[side], small[1 - side]);
    };
    auto crossed = [&](double* out, const double* tall, double* const* small) {
      std::fill_n(out, n_ * p_, 0.0);
      add_crossed(out, 1, tall, small);
      return out;
    };
    double* grams[2] = {overlap_of(0, x_, x_), overlap_of(1, x_, x_)};
    if (a_.operation == kLower) return crossed(out_, v_, grams);

    double* inverses[2];
    for (int side : {0, 1}) {
      // Where the verdict on the rank could depend on rounding, torch gives it.
      if (!invert_root(grams[side], std::sqrt(a_.eps))) return false;
      inverses[side] = take(p_ * p_);
      for (Index i = 0; i < p_; ++i)
        for (Index j = 0; j < p_; ++j) inverses[side][i * p_ + j] = wide_dot(grams[side] + i * p_, grams[side] + j * p_, p_);
    }
    if (a_.operation == kCheck) return true;

    if (a_.operation == kProject) {
      flat();
    } else if (a_.operation == kGradient) {
      crossed(out_, v_, inverses);
    } else {
      const double* grad = crossed(take(n_ * p_), egrad_, inverses);
      double* sum = take(n_ * p_);
      std::copy_n(v_, n_ * p_, sum);
      auto add_term = [&](double factor, const double* tall, const double* first, const double* second) {
        double* rates[2] = {symmetric(overlap_of(0, first, second)), symmetric(overlap_of(1, first, second))};
        add_crossed(sum, factor, tall, rates);
      };
      add_term(1, u_, x_, grad);
      add_term(-1, grad, x_, u_);
      add_term(-1, x_, u_, grad);
      crossed(out_, sum, inverses);
    }

    // Removes the part that only changes the factorization.
    double* pulls[2] = {zeros(p_ * p_), zeros(p_ * p_)};
    for (int side : {0, 1}) add_times(pulls[side], 0.5, inverses[side], p_, overlap_of(side, x_, out_));
    for (Index i = 0; i < p_; ++i)
      for (Index j = 0; j < p_; ++j) pulls[1][j * p_ + i] = -(pulls[0][i * p_ + j] -= pulls[1][j * p_ + i]);
    for (int side : {0, 1}) add_times(out_ + at[side], -1, x_ + at[side], rows[side], pulls[side]);
    return true;
  }

  const GeometryArgs& a_;
  const Index n_, p_;
  double* room_;
  const double *x_ = nullptr, *egrad_ = nullptr, *v_ = nullptr, *u_ = nullptr;
  double* out_ = nullptr;
};

template <class T>
bool small_geometry_as(const GeometryArgs& a, int threads) {
  constexpr Index kWorkOfJob = 1 << 16;  // waking a thread for less does not pay
  const Index size = a.rows * a.cols, total = a.vectors * a.count;
  const Index each = std::max<Index>(kWorkOfJob / (size * a.cols), 1), jobs = ceil_div(total, each);
  threads = int(std::min<Index>(threads, jobs));
  Scratch<double> room;
  room.reserve(threads, SmallPoint::kTalls * size + SmallPoint::kSquares * a.cols * a.cols);
  std::vector<char> is_sound(jobs, true);
  auto task = [&](Index job, int thread) {
    Index point = job * each % a.count, vector = job * each / a.count;
    for (Index left = std::min(each, total - job * each); left > 0; --left) {
      const Index own = point * size, in_vector = vector * a.stride + own;
      auto at = [](const void* base, Index offset) { return base ? static_cast<const T*>(base) + offset : nullptr; };
      T* out = const_cast<T*>(at(a.out, in_vector));
      if (!SmallPoint(a, room[thread]).run(at(a.x, own), at(a.egrad, own), at(a.v, in_vector), at(a.u, in_vector), out))
        is_sound[job] = false;
      if (++point == a.count) point = 0, ++vector;
    }
  };
  if (jobs == 1) task(0, 0);
  else parallel(jobs, threads, task);
  return std::find(is_sound.begin(), is_sound.end(), false) == is_sound.end();
}

inline double small_geometry(const GeometryArgs& a, int threads) {
  return a.single ? small_geometry_as<float>(a, threads) : small_geometry_as<double>(a, threads);
}

inline double short_dot(const DotArgs& a, int) {
  if (a.single) return wide_dot(static_cast<const float*>(a.u), static_cast<const float*>(a.v), a.length);
  return wide_dot(static_cast<const double*>(a.u), static_cast<const double*>(a.v), a.length);
}
