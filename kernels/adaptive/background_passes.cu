// The background's passes over the pixels. None writes what another thread of its launch reads.
#include "background.cuh"

DEVICE float middle_of(float a, float b, float c) { return fmax(fmin(a, c), fmin(b, fmax(a, c))); }

// A block owns 16×126 pixels, and a thread a column of them or of their mirrored rim. It writes the
// residual, and after a barrier the despeckled image.
KERNEL despeckle(const __grid_constant__ Grids grids, Memory memory) {
  constexpr int COLUMNS = THREADS - 2;
  const int height = grids.layout.rows.length, width = grids.layout.columns.length;
  const int across = ceil_div(width, COLUMNS), tiles = across * ceil_div(height, TILE_ROWS);
  const int number = blockIdx.x / tiles, top = blockIdx.x % tiles / across * TILE_ROWS;
  if (!memory.states[number].in_round) return;
  const Image own(memory, grids.layout, number);
  const int column = blockIdx.x % across * COLUMNS - 1 + threadIdx.x,
            rows = min(TILE_ROWS, height - top);
  const auto inside = [](int i, int length) {
    return max(0, min(mirrored(i, length), length - 1));
  };
  const int x = inside(column, width);
  const bool writes = threadIdx.x - 1 < COLUMNS && column < width;
  const Skew skew = own.state().skew;
  const float limit = MAX_PULL * (skew.matters() ? 1 : own.state().sigma);
  const SurfaceView level = view_of(grids, number, LEVEL), noise = view_of(grids, number, SPREAD);
  const bool is_banded = own.state().is_banded;
  float above = 0, here = 0;
#pragma unroll 1
  for (int row = -1; row <= rows && column <= width; ++row) {
    const int y = inside(top + row, height);
    float residual = 0, below = 0;
    if (own.usable().at(y, x)) {
      residual = own.at(y, x, is_banded) - level.at(y, x);
      below = residual * noise.gain(y, x);
      below = clip(skew.matters() ? skew.undone(below) : below, limit);
    }
    if (writes && u32(row) < rows) own.memory.residual[y * width + x] = residual;
    if (row > 0) tile_row(row - 1)[threadIdx.x] = middle_of(above, here, below);
    above = here;
    here = below;
  }
  __syncthreads();
#pragma unroll 1
  for (int row = 0; writes && row < rows; ++row) {
    const float* around = tile_row(row) + threadIdx.x;
    own.memory.even[(top + row) * width + x] = middle_of(around[-1], around[0], around[1]);
  }
}

// A block owns a tile.
KERNEL smooth_suspects(const __grid_constant__ Grids grids, Memory memory,
                       const __grid_constant__ Taps taps) {
  const int height = grids.layout.rows.length, width = grids.layout.columns.length;
  const SmoothedTile tile(height, width);
  if (!memory.states[tile.image].in_round) return;
  const i64 first = i64(tile.image) * height * width;
  __builtin_assume(memory.even + first != nullptr);
  const float own =
      smooth_tile<5>(memory.even + first, {nullptr, height, width}, taps, memory.blatant + first);
  const float peak = over_block<Greatest>(own);
  if (threadIdx.x == 0) memory.peaks[blockIdx.x] = peak;
}

// A thread owns one third or one piece of a line. Thirds get sums, and pieces means.
KERNEL sum_lines(const __grid_constant__ Grids grids, Memory memory, int columns) {
  const int count = columns ? grids.layout.columns.length : grids.layout.rows.length;
  const int blocks = ceil_div(count * PARTS, THREADS),
            item = blockIdx.x % blocks * THREADS + threadIdx.x;
  const Image own(memory, grids.layout, blockIdx.x / blocks);
  const Direction way = own.way(columns);
  const int part = item / count, number = item % count, piece = part - THIRDS;
  if (!own.state().in_round || !way.can_be_banded() || part >= PARTS) return;
  Line& line = way.lines[number];
  const bool is_third = piece < 0;
  const int start = is_third ? own.state().thirds[part] : piece * way.length / PIECES;
  const int end = is_third ? (line.length ? own.state().thirds[part + 1] : 0)
                           : (piece + 1) * way.length / PIECES;
  const float middle = is_third ? line.middle : 0,
              reach = is_third ? own.state().reach : infinity();
  const Mask mask = is_third ? own[CLEAR] : own.usable();
  const bool is_full = line.length == way.length;
  const int stride = columns ? own.width : 1;
  const float* pixel =
      own.memory.residual + (columns ? number : number * own.width) + start * stride;
  const Line* rows = columns && own.state().has_fresh_rows ? own.memory.lines : nullptr;
  float total = 0;
  int pixels = 0;
#pragma unroll 1
  for (int i = start; i < end; ++i, pixel += stride) {
    if (!is_full && !way.at(mask, number, i)) continue;
    total += clip(*pixel - (rows ? rows[i].fresh + middle : middle), reach);
    ++pixels;
  }
  line.sums[part] = is_third ? total + middle * pixels : total / max(pixels, 1);
  line.counts[part] = pixels;
}

KERNEL measure_blocks(const __grid_constant__ Grids grids, Memory memory) {
  const Strip strip(grids.layout);
  const Image own(memory, grids.layout, strip.image);
  const SurfaceView noise = view_of(grids, strip.image, SPREAD);
  const float reach = CLIP * own.state().sigma;
  const bool has_fresh = own.state().in_round;  // The second round found bands too.
  Work& work = grids.work[strip.image];
  strip.means(own[CLEAR], 1, work.values, work.weights, [&](int y, int x) {
    float residual = own.memory.residual[y * own.width + x];
    if (has_fresh) residual -= own.memory.lines[y].fresh + own.memory.lines[own.height + x].fresh;
    return clip(residual * noise.gain(y, x), reach);
  });
}

// A warp owns a row.
KERNEL write_residuals(const __grid_constant__ Grids grids, Memory memory) {
  const Row row(grids.layout.rows.length);
  if (row.y >= grids.layout.rows.length) return;
  const Image own(memory, grids.layout, row.image);
  const SurfaceView level = view_of(grids, row.image, LEVEL),
                    noise = view_of(grids, row.image, SPREAD);
  const bool is_banded = own.state().is_banded;
  const Skew skew = own.state().skew;
  const float scale = 1 / own.state().sigma;
  int i = row.y * own.usable().across();
#pragma unroll 1
  for (int x = lane(); x - lane() < own.width; x += 32, ++i) {
    float residual = 0, even = 0;
    if (own.usable()[i] >> lane() & 1) {
      const float scaled =
          (own.at(row.y, x, is_banded) - level.at(row.y, x)) * noise.gain(row.y, x);
      residual = scaled * scale;
      even = skew.matters() ? skew.undone(scaled) : residual;
    }
    const u32 outliers = __ballot_sync(FULL_WARP, fabsf(even) > OUTLIER_SIGMAS);
    if (lane() == 0) own[OUTLIERS][i] = outliers;
    if (x >= own.width) continue;
    own.memory.residual[row.y * own.width + x] = residual;
    own.memory.even[row.y * own.width + x] = even;
    own.memory.blatant[row.y * own.width + x] = 0;
  }
}
