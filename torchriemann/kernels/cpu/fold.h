// Folds runs of a dense block's centred rows onto each other. It is a CountSketch whose buckets are equally
// full, and of which any range of rows can be made without the others.

inline void fold(const FoldArgs& a, int threads) {
  const Block& z = a.block;
  const Index cols = z.cols, stride = round_up(cols, 8) + 8, most = a.depth + kMaxLead;
  Scratch<double> tiles, signs;
  Scratch<Index> members;
  if (!row_major(z)) tiles.reserve(threads, a.run * stride);
  signs.reserve(threads, most), members.reserve(threads, most);
  parallel(a.runs, threads, [&](Index job, int thread) {
    const Index* starts = a.starts + job * a.depth;
    double* out = a.out + job * a.run * cols;
    if (row_major(z)) {
      for (Index t = 0; t < a.run; ++t, out += cols) {
        Index count = 0, *rows = members[thread];
        for (Index p = 0; p < a.depth; ++p)
          if (starts[p] + t < z.rows) rows[count] = starts[p] + t, signs[thread][count++] = a.signs[starts[p] + t];
        // What follows these rows is the next of each run.
        for (Index p = 0; p < kMaxLead; ++p) rows[count + p] = count ? std::min(rows[p] + 1, z.rows - 1) : 0;
        std::fill_n(out, cols, 0.0);
        add_listed_rows(out, z, rows, signs[thread], count, std::min<Index>(count, 4));
      }
      return;
    }
    std::fill_n(out, a.run * cols, 0.0);
    for (Index p = 0; p < a.depth; ++p) {
      const Index count = std::min(a.run, z.rows - starts[p]);
      if (count > 0) stage(z, starts[p], count, tiles[thread], stride);
      for (Index t = 0; t < count; ++t) {
        const double *row = tiles[thread] + t * stride, sign = a.signs[starts[p] + t];
        _Pragma("omp simd") for (Index j = 0; j < cols; ++j) out[t * cols + j] += sign * row[j];
      }
    }
  });
}
