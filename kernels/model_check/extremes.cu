// The diagnostics of _model_check/extremes.py: constant regions, and spots too small for a cluster.
#include "../common/rows.cuh"
#include "sample.cuh"

constexpr int LINE_SAMPLES = PY(_model_check.extremes.LINE_SAMPLES);
constexpr int MIN_RUN = PY(_model_check.extremes.MIN_RUN);
constexpr int TILES_FOR_A_NOISY = PY(_model_check.extremes.TILES_FOR_A_NOISY);
constexpr int SHOWN = PY(_model_check.diagnostics.SHOWN);
constexpr float CHANCE = PY(_model_check.extremes.CHANCE);
constexpr float MIN_TIES = PY(_model_check.extremes.MIN_TIES);
constexpr float MAX_TIES = PY(_model_check.extremes.MAX_TIES);

// The number of usable values if all of them are equal, and otherwise 0.
template <class Read>
DEVICE int constant_run(int count, Read read) {
  Real first = not_a_number();
  int usable = 0;
#pragma unroll 1
  for (int i = 0; i < count; ++i) {
    const Real value = read(i);
    if (value != value) continue;
    if (usable++ && value != first) return 0;
    first = value;
  }
  return usable;
}

// A block owns an image, and a thread a tile or a line at a time.
KERNEL find_constants(Batch batch, Sample sample, float* diagnostics) {
  const int height = sample.height, width = sample.width, tiles = sample.tiles();
  const float longest = max_of(tiles + height + width, [&](int i) {
    if (i < tiles) {
      const int row = i / sample.across, column = i % sample.across;
      if (row && column && row < sample.down - 1 && column < sample.across - 1) return 0;
      return constant_run(SIDE * SIDE, [&](int place) { return sample.pixel(batch, i, place); });
    }
    const bool is_row = i < tiles + height;
    const int line = i - tiles - (is_row ? 0 : height), length = is_row ? width : height;
    const int count = min(length, LINE_SAMPLES);
    return constant_run(count, [&](int step) {
      const int along = evenly(step, count, length);
      return value_at(batch, blockIdx.x, is_row ? line : along, is_row ? along : line);
    });
  });
  bool found = false;
  if (longest >= MIN_RUN) {
    constexpr int PAIRS = SIDE * (SIDE - 1), ONE_TILE = 1 << 16;  // Two sums share one int.
    const int sums = sum_of<int>(tiles, [&](int tile) {
      int same = 0;
      Real first = sample.pixel(batch, tile, 0), last = first;
#pragma unroll 1
      for (int place = 1; place < SIDE * SIDE; ++place) {
        const Real value = sample.pixel(batch, tile, place);
        same += place % SIDE && value == last;
        last = value;
      }
      return same < PAIRS && first == first ? ONE_TILE + same : 0;
    });
    const int noisy = sums / ONE_TILE;
    const float ties = float(sums % ONE_TILE) / max(PAIRS * noisy, 1);
    const float least =
        1 + 2 * logf(CHANCE / (height + width)) / logf(fmin(fmax(ties, MIN_TIES), MAX_TIES));
    found = longest >= least && TILES_FOR_A_NOISY * noisy > tiles;
  }
  if (threadIdx.x == 0) diagnostics[i64(blockIdx.x) * DIAGNOSTICS + CONSTANT] = SHOWN * found;
}

// A block owns some rows of one image. `limits` has an upper and a lower one for each image, which
// are NaN if they are not wanted. Every 2×2 spot has two pixels in an odd row.
KERNEL find_spots(Batch batch, int height, int width, int blocks_per_image, const Real* limits,
                  float* diagnostics) {
  const Rows rows(height / 2, width - 1, blocks_per_image);
  const Real upper = limits[2 * i64(rows.image)], lower = limits[2 * i64(rows.image) + 1];
  rows.for_each_stretch([&](int pair, int x, int end) {
    const int y = 2 * pair + 1;
    const char* address = batch.pixels.at(rows.image, y, x);
    for (; x < end; x += 32, address += 32 * batch.pixels.column_stride) {
      const Real value = read_value(address);
      if (!(value > upper || value < lower)) continue;
      const auto both_beyond = [&](int row) {
        if (row == height) return false;
        const Real left = value_at(batch, rows.image, row, x);
        const Real right = value_at(batch, rows.image, row, x + 1);
        return value > upper ? left > upper && right > upper : left < lower && right < lower;
      };
      if (both_beyond(y) && (both_beyond(y - 1) || both_beyond(y + 1))) {
        atomicExch(diagnostics + i64(rows.image) * DIAGNOSTICS + SPOT, float(SHOWN));
      }
    }
  });
}
