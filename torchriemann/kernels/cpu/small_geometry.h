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
  // The most room that a formula takes: 7 arrays of the point's size, and 6 squares for each factor and 6 more.
  static Index room_for(const GeometryArgs& a) { return 7 * a.rows * a.cols + 6 * (a.factors + 1) * a.cols * a.cols; }

  SmallPoint(const GeometryArgs& a, double* room) : a_(a), n_(a.rows), p_(a.cols), room_(room) {}

  template <class T>
  bool run(const T* x, const T* egrad, const T* v, const T* u, T* out) {
    x_ = widened(x), egrad_ = widened(egrad), v_ = widened(v), u_ = widened(u);
    if constexpr (std::is_same_v<T, double>) out_ = out;
    else out_ = take(n_ * p_);
    if (a_.operation == kCheck && !std::isfinite(wide_dot(x_, x_, n_ * p_))) return false;
    const bool is_open = a_.factors || a_.kind == kDefinite;
    if (a_.operation == kCheck) return !is_open || by_kind();
    const bool is_sound = by_kind();
    if constexpr (!std::is_same_v<T, double>) std::copy_n(out_, n_ * p_, out);
    return is_sound;
  }

 private:
  // A polar factor that takes more rounds than these belongs to a very long step.
  static constexpr int kMostRounds = 16;

  double* take(Index count) { return std::exchange(room_, room_ + count); }
  double* zeros(Index count) { return static_cast<double*>(std::memset(take(count), 0, count * sizeof(double))); }
  double* cleared(double* tall) const { return std::fill_n(tall, n_ * p_, 0.0) - n_ * p_; }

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

  bool by_kind() {
    switch (a_.kind) {
      case kFlat: return flat();
      case kSphere: return sphere();
      case kDefinite: return definite();
      case kFactors:
      case kTerms: return factors();
      default: return frame();
    }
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
      add_times(cleared(out_), 1, before, n_, g);
      if (error < (is_polar ? half_digits : 0.5)) return true;
    }
    return false;
  }

  // SPD, under the affine-invariant metric.
  bool definite() {
    auto symmetric_part = [&](const double* square) { return symmetric(std::copy_n(square, n_ * p_, take(n_ * p_)) - n_ * p_); };
    auto times = [&](const double* a, const double* b) {
      double* product = zeros(n_ * p_);
      add_times(product, 1, a, n_, b);
      return product;
    };
    const int operation = a_.operation;
    const bool needs_root = operation == kLower || operation == kRetract || operation == kCheck;
    double* root = needs_root ? symmetric_part(x_) : nullptr;
    if (needs_root && !invert_root(root, std::sqrt(a_.eps))) return false;
    if (operation == kCheck) return true;

    const double* v = symmetric_part(v_);
    if (operation == kProject) {
      std::copy_n(v, n_ * p_, out_);
    } else if (operation == kLower) {
      double* turned = take(n_ * p_);
      for (Index e = 0; e < n_ * p_; ++e) turned[e] = root[e % p_ * p_ + e / p_];
      add_times(cleared(out_), 1, times(root, times(times(turned, v), root)), n_, turned);
    } else if (operation == kRetract) {
      const double* half = overlap(root, v, n_);
      overlap(out_, half, half, n_);
      for (Index e = 0; e < n_ * p_; ++e) out_[e] = x_[e] + v[e] + out_[e] / 2;
    } else {
      double* left = times(x_, v);
      if (operation == kHessian) add_times(left, 1, u_, n_, symmetric_part(egrad_));
      add_times(cleared(out_), 1, left, n_, x_);
    }
    return symmetric(out_);
  }

  // One cols x cols matrix for each factor of FixedRank or CP.
  using Squares = std::array<double*, kMostFactors>;

  Squares overlaps(const double* first, const double* second) {
    Squares found;
    for (Index k = 0, at = 0; k < a_.factors; at += a_.lengths[k++] * p_)
      found[k] = overlap(first + at, second + at, a_.lengths[k]);
    return found;
  }
  // out += factor * each part of tall, times its matrix
  double* add_each(double* out, double factor, const double* tall, const Squares& small) const {
    for (Index k = 0, at = 0; k < a_.factors; at += a_.lengths[k++] * p_)
      add_times(out + at, factor, tall + at, a_.lengths[k], small[k]);
    return out;
  }
  // out += the entrywise product of `first`, if any, and of the Gram matrices of all factors but two
  double* add_others(double* out, const double* first, const Squares& grams, Index skipped, Index also_skipped) const {
    for (Index e = 0; e < p_ * p_; ++e) {
      double product = first ? first[e] : 1;
      for (Index k = 0; k < a_.factors; ++k) product *= k == skipped || k == also_skipped ? 1 : grams[k][e];
      out[e] += product;
    }
    return out;
  }
  // Null where the verdict on the rank could depend on rounding, which is left to torch.
  double* inverse_of(const double* gram) {
    double *inverse = take(p_ * p_), *root = std::copy_n(gram, p_ * p_, room_) - p_ * p_;
    if (!invert_root(root, std::sqrt(a_.eps))) return nullptr;
    for (Index i = 0; i < p_; ++i)
      for (Index j = 0; j <= i; ++j) inverse[i * p_ + j] = inverse[j * p_ + i] = wide_dot(root + i * p_, root + j * p_, p_);
    return inverse;
  }

  bool factors() {
    if (a_.operation == kRetract) return flat();
    const Squares grams = overlaps(x_, x_);
    Squares weights, inverses;
    for (Index k = 0; k < a_.factors; ++k) weights[k] = add_others(zeros(p_ * p_), nullptr, grams, k, k);
    if (a_.operation == kLower) return add_each(cleared(out_), 1, v_, weights);
    for (Index k = 0; k < a_.factors; ++k)
      if (!(inverses[k] = inverse_of(weights[k]))) return false;
    if (a_.operation == kCheck) return true;

    if (a_.operation == kProject) flat();
    else add_each(cleared(out_), 1, a_.operation == kGradient ? v_ : with_connection(grams, inverses), inverses);
    return a_.kind == kFactors ? remove_refactoring(inverses) : remove_rescaling(grams, weights);
  }

  // The Euclidean Hessian's product, plus the terms of Koszul's formula.
  const double* with_connection(const Squares& grams, const Squares& inverses) {
    const double* grad = add_each(zeros(n_ * p_), 1, egrad_, inverses);
    double* sum = std::copy_n(v_, n_ * p_, take(n_ * p_)) - n_ * p_;
    auto add_term = [&](double factor, const double* tall, const double* first, const double* second) {
      double* const mark = room_;
      Squares of_grams = overlaps(first, second), of_weights;
      for (Index k = 0; k < a_.factors; ++k) symmetric(of_grams[k]), of_weights[k] = zeros(p_ * p_);
      for (Index k = 0; k < a_.factors; ++k)
        for (Index j = 0; j < a_.factors; ++j)
          if (j != k) add_others(of_weights[k], of_grams[j], grams, k, j);
      add_each(sum, factor, tall, of_weights);
      room_ = mark;
    };
    add_term(1, u_, x_, grad);
    add_term(-1, grad, x_, u_);
    add_term(-1, x_, u_, grad);
    return sum;
  }

  // FixedRank: removes the part (L A, -R A').
  bool remove_refactoring(const Squares& inverses) {
    const Squares along = overlaps(x_, out_), pulls = {zeros(p_ * p_), zeros(p_ * p_)};
    for (int side : {0, 1}) add_times(pulls[side], 0.5, inverses[1 - side], p_, along[side]);
    for (Index i = 0; i < p_; ++i)
      for (Index j = 0; j < p_; ++j) {
        pulls[0][i * p_ + j] -= pulls[1][j * p_ + i];
        pulls[1][j * p_ + i] = -pulls[0][i * p_ + j];
      }
    return add_each(out_, -1, x_, pulls);
  }

  // CP: removes the part that moves a term's scale from one of its columns to another.
  bool remove_rescaling(const Squares& grams, const Squares& weights) {
    const double* inverse = inverse_of(add_others(zeros(p_ * p_), nullptr, grams, -1, -1));
    if (!inverse) return false;
    const Squares along = overlaps(x_, out_);
    double *pulls = take(a_.factors * p_), *rates = zeros(a_.factors * p_);
    for (Index c = 0; c < p_; ++c) {
      double total = 0;
      for (Index k = 0; k < a_.factors; ++k) total += pulls[k * p_ + c] = wide_dot(along[k] + c * p_, weights[k] + c * p_, p_);
      for (Index k = 0; k < a_.factors; ++k) pulls[k * p_ + c] -= total / a_.factors;
    }
    add_times(rates, 1, pulls, a_.factors, inverse);
    for (Index k = 0, at = 0; k < a_.factors; ++k)
      for (Index row = 0; row < a_.lengths[k]; ++row, at += p_)
        for (Index c = 0; c < p_; ++c) out_[at + c] -= x_[at + c] * rates[k * p_ + c];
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
  room.reserve(threads, SmallPoint::room_for(a));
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
