// What the Python binding and the per-instruction-set builds of the kernels share.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <memory>
#include <new>
#include <type_traits>
#include <utility>
#include <vector>

namespace tr {

using Index = std::int64_t;

// The order is that of STORAGE in compiled.py.
enum Storage : int { kFloat32, kFloat64, kUInt8, kInt8, kInt16, kInt32, kInt64 };

template <class T>
constexpr Storage kStorageOf = sizeof(T) == 4 ? kFloat32 : kFloat64;

// Rows of a dense or CSR matrix; row i stands for data[i] - offsets[labels[i]], and counts weights[i] times.
struct Block {
  int storage;
  Index rows, cols;
  const void* data;
  Index row_stride, col_stride;  // in elements; dense only
  const void* indptr;            // null for a dense block
  const void* indices;
  int wide_indices;              // 64-bit rather than 32-bit
  const void* offsets;           // groups x cols in the working type, or null
  Index groups;
  const Index* labels;           // null: every row is in group 0
  const double* weights;         // null: every row counts once

  bool sparse() const { return indptr != nullptr; }
  Index group(Index row) const { return labels ? labels[row] : 0; }
  double weight(Index row) const { return weights ? weights[row] : 1.0; }
  Index start(Index row) const {
    return wide_indices ? static_cast<const Index*>(indptr)[row]
                        : static_cast<const std::int32_t*>(indptr)[row];
  }
  Index entries() const { return sparse() ? start(rows) - start(0) : rows * cols; }
};

constexpr int kMaxViews = 2;
constexpr int kMaxColumns = 16;

// out[i] (cols_i x views * k) = Z_i' [Z_0 V_0, Z_1 V_1], with V_i of shape cols_i x k.
// With `coarse`, dense blocks are multiplied in float32, though the arguments are float64.
struct GramProductArgs {
  int single, coarse, views, k;
  Block blocks[kMaxViews];
  const void* vectors[kMaxViews];
  void* out[kMaxViews];
};

// matmul: out (rows x k) = Z V. rmatmul: out (cols x k) = Z' V. Neither heeds the weights.
struct MatmulArgs {
  int k;
  Block block;
  const double* vectors;
  double* out;
};

// out[b * run + t] = the sum over p < depth of signs[i] * Z[i], for the rows i = starts[b][p] + t that exist.
struct FoldArgs {
  Index runs, run, depth;
  Block block;
  const Index* starts;
  const double* signs;
  double* out;
};

// out (size x cols) += S Z, where column i of S holds signs[p][i] in row buckets[p][i], p < nonzeros.
// With `overwrite`, out starts from zero.
struct CountSketchArgs {
  int single, overwrite;
  Block block;
  const Index* buckets;
  const void* signs;
  Index nonzeros, size;
  void* out;
};

// The upper triangle of out (float64) += D [Z_0 Z_1]' [Z_0 Z_1] D, with D = diag(scale).
struct GramMatrixArgs {
  int single, views, by_entries;
  Block blocks[kMaxViews];
  const double* scale;
  double* out;
};

// out (2 x groups x cols, float64) = each group's column sums, then its column sums of squares.
struct MomentArgs {
  Block block;
  double* out;
};

// khatri_rao: out[i * n + j, c] = left[i, c] * right[j, c].
// contract: out[i, c] = the sum over j of left[i, j, c] * right[j, c], where left has the given strides.
struct ProductArgs {
  int single;
  Index m, n, rank, i_stride, j_stride;
  const void *left, *right;
  void* out;
};

// sampled_entries: out[e] = left[rows[e]] . right[cols[e]].
// sampled_scatter: out (size x rank) = the sum over e of left[e] * right[cols[e]], placed in row rows[e].
struct SampledArgs {
  int single;
  Index count, rank, size;
  const void *left, *right;
  const Index *rows, *cols;
  void* out;
};

// For rows x cols matrices x and u: out = x' u, or, given the cols x cols `small`, out = u + x small,
// where u may be null. cols must be at least 16.
struct TallArgs {
  int single;
  Index rows, cols;
  const void *x, *u, *small;
  void* out;
};

// The matrices are rows x cols, and mean and square may be null. The call writes the figures, or if it `moves`,
// reads its coefficients from there.
struct SphereArgs {
  int single, by_columns, moves;
  Index rows, cols;
  void* x;
  const void* grad;
  void *mean, *square, *figures;
  double sign, decay, keep, gain, keep_square, shrink, rate, eps;
};

// For `count` n x p frames: out = the tangent part of u at x. If u is null, the Q or the polar factor of x.
struct FrameArgs {
  int single, polar;
  Index count, n, p;
  const void *x, *u;
  void* out;
};

// RiemannianAdam's step of `count` n x p frames, as kernels/frames.py describes. square has one number a frame.
struct FrameStepArgs {
  int single, polar;
  Index count, n, p;
  const void *x, *grad, *mean, *square;
  void *new_x, *new_mean, *new_square;
  double sign, keep, keep_square, rate, eps;
};

// out = x' x, for a rows x cols matrix x with the given strides.
struct OverlapArgs {
  int single;
  Index rows, cols, row_stride, col_stride;
  const void* x;
  void* out;
};

// The orders are those of kernels/geometry.py.
enum Kind { kFlat, kSphere, kFrameByQr, kFrameByPolar, kSubspace, kFactors, kTerms, kDefinite };
enum Operation { kProject, kGradient, kHessian, kLower, kRetract, kCheck };
constexpr int kMostFactors = 8;

// For `count` points x of rows x cols, and their Euclidean gradient. v, u and out hold so many `vectors`, each
// `stride` numbers after the last. What an operation does not need is null.
struct GeometryArgs {
  int single, operation;
  Index vectors, stride;
  double eps;
  int kind;
  Index count, rows, cols;
  double radius;
  Index factors, lengths[kMostFactors];  // the rows of each factor, if a point has any
  const void *x, *egrad, *v, *u;
  void* out;
};

struct DotArgs {
  int single;
  Index length;
  const void *u, *v;
};

// For a CP point x, as kernels/squared_error.py describes. A pair of modes that has no table is null.
struct SquaredErrorArgs {
  int single;
  Index rank, modes, lengths[kMostFactors];
  const void *tables[kMostFactors * (kMostFactors - 1) / 2], *x, *u;
  void* out;
};

struct Kernels {
  void (*gram_product)(const GramProductArgs&, int threads);
  void (*matmul)(const MatmulArgs&, int threads);
  void (*rmatmul)(const MatmulArgs&, int threads);
  void (*fold)(const FoldArgs&, int threads);
  void (*count_sketch)(const CountSketchArgs&, int threads);
  void (*gram_matrix)(const GramMatrixArgs&, int threads);
  void (*moments)(const MomentArgs&, int threads);
  void (*khatri_rao)(const ProductArgs&, int threads);
  void (*contract)(const ProductArgs&, int threads);
  void (*sampled_entries)(const SampledArgs&, int threads);
  void (*sampled_scatter)(const SampledArgs&, int threads);
  void (*tall_product)(const TallArgs&, int threads);
  void (*sphere_step)(const SphereArgs&, int threads);
  void (*small_frames)(const FrameArgs&, int threads);
  void (*frame_step)(const FrameStepArgs&, int threads);
  void (*self_overlap)(const OverlapArgs&, int threads);
  double (*small_geometry)(const GeometryArgs&, int threads);  // 0 if it has failed
  double (*short_dot)(const DotArgs&, int threads);
  double (*squared_error)(const SquaredErrorArgs&, int threads);
};

// Runs task(context, job, thread) for every job. Tasks must not throw, so they must not allocate.
void run_jobs(Index jobs, int threads, void (*task)(void*, Index, int), void* context);

void prefer_huge_pages(void* memory, Index bytes);

namespace baseline { extern const Kernels kernels; }
#if defined(__x86_64__)
namespace avx2 { extern const Kernels kernels; }
namespace avx512 { extern const Kernels kernels; }
#endif

}  // namespace tr
