// Column sums and sums of squares of a dense block's centred rows, for each group.

inline void moments(const MomentArgs& a, int threads) {
  const Block& z = a.block;
  const Index cols = z.cols, half = z.groups * cols, tile = row_major(z) ? 1 + 512 / cols : 32;
  const Index chunks = chunk_count(z.entries(), 2 * half), stride = round_up(cols, 8) + 8;
  Scratch<double> totals, tiles;
  totals.reserve(chunks, 2 * half);
  tiles.reserve(threads, tile * stride);
  parallel(chunks, threads, [&](Index chunk, int thread) {
    std::fill_n(totals[chunk], 2 * half, 0.0);
    const Index end = z.rows * (chunk + 1) / chunks;
    for (Index first = z.rows * chunk / chunks; first < end; first += tile) {
      const Index count = std::min(tile, end - first);
      Lookahead ahead = rows_after(z, first + count, item_bytes(z) * kLanes<double>);
      stage(z, first, count, tiles[thread], stride);
      for (Index r = 0; r < count; ++r) {
        const double* __restrict row = tiles[thread] + r * stride;
        double* __restrict sums = totals[chunk] + z.group(first + r) * cols;
        double* __restrict squares = sums + half;
        Index j = 0;
        for (; j + kLanes<double> <= cols; j += kLanes<double>) {
          ahead.fetch();
          const Vec<double> value = load(row + j);
          store(sums + j, load(sums + j) + value);
          store(squares + j, load(squares + j) + value * value);
        }
        for (; j < cols; ++j) {
          sums[j] += row[j];
          squares[j] += row[j] * row[j];
        }
      }
    }
  });
  std::fill_n(a.out, 2 * half, 0.0);
  for (Index chunk = 0; chunk < chunks; ++chunk)
    for (Index j = 0; j < 2 * half; ++j) a.out[j] += totals[chunk][j];
}
