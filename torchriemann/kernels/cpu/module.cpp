// The Python binding. Arguments arrive as addresses and sizes that compiled.py has checked.
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "interface.h"

namespace {

using namespace tr;

struct InstructionSet {
  const char* name;
  const Kernels* kernels;
};

// From the most portable to the fastest that this processor runs.
std::vector<InstructionSet> detect() {
  std::vector<InstructionSet> sets = {{"baseline", &baseline::kernels}};
#if defined(__x86_64__)
  __builtin_cpu_init();
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return sets;
  sets.push_back({"avx2", &avx2::kernels});
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw"))
    sets.push_back({"avx512", &avx512::kernels});
#endif
  return sets;
}

const std::vector<InstructionSet> kSets = detect();

// Hands out the numbers of one flat argument tuple in order.
class Reader {
 public:
  explicit Reader(PyObject* tuple) : tuple_(tuple) {}

  Index integer() {
    PyObject* item = PyErr_Occurred() ? nullptr : PyTuple_GetItem(tuple_, next_++);
    return item ? PyLong_AsLongLong(item) : 0;
  }
  template <class T>
  void one(T& field) {
    if constexpr (std::is_pointer_v<T>) field = reinterpret_cast<T>(integer());
    else field = static_cast<T>(integer());
  }
  void one(double& field) {
    PyObject* item = PyErr_Occurred() ? nullptr : PyTuple_GetItem(tuple_, next_++);
    field = item ? PyFloat_AsDouble(item) : 0;
  }
  void one(Block& z) {
    read(z.storage, z.rows, z.cols, z.data, z.row_stride, z.col_stride, z.indptr, z.indices, z.wide_indices,
         z.offsets, z.groups, z.labels, z.weights);
  }
  template <class... Fields>
  void read(Fields&... fields) {
    (one(fields), ...);
  }

 private:
  PyObject* tuple_;
  Py_ssize_t next_ = 0;
};

void parse(Reader& in, GramProductArgs& a) {
  in.read(a.single, a.coarse, a.views, a.k);
  for (int v = 0; v < std::min(a.views, kMaxViews); ++v) in.read(a.blocks[v], a.vectors[v], a.out[v]);
}

void parse(Reader& in, MatmulArgs& a) { in.read(a.k, a.block, a.vectors, a.out); }

void parse(Reader& in, FoldArgs& a) { in.read(a.runs, a.run, a.depth, a.block, a.starts, a.signs, a.out); }

void parse(Reader& in, CountSketchArgs& a) {
  in.read(a.single, a.overwrite, a.block, a.buckets, a.signs, a.nonzeros, a.size, a.out);
}

void parse(Reader& in, GramMatrixArgs& a) {
  in.read(a.single, a.views, a.by_entries, a.scale, a.out);
  for (int v = 0; v < std::min(a.views, kMaxViews); ++v) in.read(a.blocks[v]);
}

void parse(Reader& in, MomentArgs& a) { in.read(a.block, a.out); }

void parse(Reader& in, ProductArgs& a) {
  in.read(a.single, a.m, a.n, a.rank, a.i_stride, a.j_stride, a.left, a.right, a.out);
}

void parse(Reader& in, SampledArgs& a) {
  in.read(a.single, a.count, a.rank, a.size, a.left, a.right, a.rows, a.cols, a.out);
}

void parse(Reader& in, TallArgs& a) { in.read(a.single, a.rows, a.cols, a.x, a.u, a.small, a.out); }

void parse(Reader& in, SphereArgs& a) {
  in.read(a.single, a.by_columns, a.moves, a.rows, a.cols, a.x, a.grad, a.mean, a.square, a.figures);
  in.read(a.sign, a.decay, a.keep, a.gain, a.keep_square, a.shrink, a.rate, a.eps);
}

void parse(Reader& in, OverlapArgs& a) { in.read(a.single, a.rows, a.cols, a.row_stride, a.col_stride, a.x, a.out); }

void parse(Reader& in, FrameArgs& a) { in.read(a.single, a.polar, a.count, a.n, a.p, a.x, a.u, a.out); }

void parse(Reader& in, FrameStepArgs& a) {
  in.read(a.single, a.polar, a.count, a.n, a.p, a.x, a.grad, a.mean, a.square, a.new_x, a.new_mean, a.new_square);
  in.read(a.sign, a.keep, a.keep_square, a.rate, a.eps);
}

void parse(Reader& in, GeometryArgs& a) {
  in.read(a.single, a.operation, a.vectors, a.stride, a.eps, a.kind, a.count, a.rows, a.cols, a.radius, a.factors);
  for (Index k = 0; k < std::min<Index>(a.factors, kMostFactors); ++k) in.read(a.lengths[k]);
  in.read(a.x, a.egrad, a.v, a.u, a.out);
}

void parse(Reader& in, DotArgs& a) { in.read(a.single, a.length, a.u, a.v); }

void parse(Reader& in, SquaredErrorArgs& a) {
  in.read(a.single, a.rank, a.modes);
  a.modes = std::min<Index>(a.modes, kMostFactors);
  for (Index k = 0; k < a.modes; ++k) in.read(a.lengths[k]);
  for (Index pair = 0; pair < a.modes * (a.modes - 1) / 2; ++pair) in.read(a.tables[pair]);
  in.read(a.x, a.u, a.out);
}

// Every kernel takes (instruction set, threads, its own arguments...), and returns nothing or a number.
template <class Args, auto kernel>
PyObject* call(PyObject*, PyObject* tuple) {
  Reader in(tuple);
  std::size_t set;
  int threads;
  Args args{};
  in.read(set, threads);
  parse(in, args);
  if (PyErr_Occurred()) return nullptr;
  if (set >= kSets.size()) return PyErr_Format(PyExc_ValueError, "no instruction set %zu here", set);
  const auto run = kSets[set].kernels->*kernel;
  constexpr bool kHasResult = !std::is_void_v<decltype(run(args, threads))>;
  [[maybe_unused]] double result = 0;
  bool allocated = true;
  Py_BEGIN_ALLOW_THREADS
  try {
    if constexpr (kHasResult) result = run(args, std::max(threads, 1));
    else run(args, std::max(threads, 1));
  } catch (const std::exception&) {
    allocated = false;
  }
  Py_END_ALLOW_THREADS
  if (!allocated) return PyErr_NoMemory();
  if (kHasResult) return PyFloat_FromDouble(result);
  Py_RETURN_NONE;
}

PyObject* huge_pages(PyObject*, PyObject* tuple) {
  void* memory;
  Index bytes;
  Reader(tuple).read(memory, bytes);
  if (PyErr_Occurred()) return nullptr;
  prefer_huge_pages(memory, bytes);
  Py_RETURN_NONE;
}

PyObject* instruction_sets(PyObject*, PyObject*) {
  PyObject* names = PyTuple_New(kSets.size());
  for (std::size_t i = 0; names && i < kSets.size(); ++i) {
    PyObject* name = PyUnicode_FromString(kSets[i].name);
    if (!name || PyTuple_SetItem(names, i, name) < 0) Py_CLEAR(names);
  }
  return names;
}

PyObject* uses_openmp(PyObject*, PyObject*) {
#ifdef _OPENMP
  Py_RETURN_TRUE;
#else
  Py_RETURN_FALSE;
#endif
}

PyMethodDef methods[] = {
    {"gram_product", call<GramProductArgs, &Kernels::gram_product>, METH_VARARGS, nullptr},
    {"matmul", call<MatmulArgs, &Kernels::matmul>, METH_VARARGS, nullptr},
    {"rmatmul", call<MatmulArgs, &Kernels::rmatmul>, METH_VARARGS, nullptr},
    {"fold", call<FoldArgs, &Kernels::fold>, METH_VARARGS, nullptr},
    {"count_sketch", call<CountSketchArgs, &Kernels::count_sketch>, METH_VARARGS, nullptr},
    {"gram_matrix", call<GramMatrixArgs, &Kernels::gram_matrix>, METH_VARARGS, nullptr},
    {"moments", call<MomentArgs, &Kernels::moments>, METH_VARARGS, nullptr},
    {"khatri_rao", call<ProductArgs, &Kernels::khatri_rao>, METH_VARARGS, nullptr},
    {"contract", call<ProductArgs, &Kernels::contract>, METH_VARARGS, nullptr},
    {"sampled_entries", call<SampledArgs, &Kernels::sampled_entries>, METH_VARARGS, nullptr},
    {"sampled_scatter", call<SampledArgs, &Kernels::sampled_scatter>, METH_VARARGS, nullptr},
    {"tall_product", call<TallArgs, &Kernels::tall_product>, METH_VARARGS, nullptr},
    {"sphere_step", call<SphereArgs, &Kernels::sphere_step>, METH_VARARGS, nullptr},
    {"small_frames", call<FrameArgs, &Kernels::small_frames>, METH_VARARGS, nullptr},
    {"frame_step", call<FrameStepArgs, &Kernels::frame_step>, METH_VARARGS, nullptr},
    {"self_overlap", call<OverlapArgs, &Kernels::self_overlap>, METH_VARARGS, nullptr},
    {"small_geometry", call<GeometryArgs, &Kernels::small_geometry>, METH_VARARGS, nullptr},
    {"short_dot", call<DotArgs, &Kernels::short_dot>, METH_VARARGS, nullptr},
    {"squared_error", call<SquaredErrorArgs, &Kernels::squared_error>, METH_VARARGS, nullptr},
    {"prefer_huge_pages", huge_pages, METH_VARARGS, nullptr},
    {"instruction_sets", instruction_sets, METH_NOARGS, nullptr},
    {"uses_openmp", uses_openmp, METH_NOARGS, nullptr},
    {nullptr, nullptr, 0, nullptr},
};

PyModuleDef module = {PyModuleDef_HEAD_INIT, "_native", "Compiled CPU kernels.", -1, methods};

}  // namespace

PyMODINIT_FUNC PyInit__native() { return PyModule_Create(&module); }
