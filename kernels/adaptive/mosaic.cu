// A raw sensor's colours, evened out as _adaptive/mosaic.py defines it, whose constants these are.
// Launches: measure_mosaic, even_mosaic.
#include "robust.cuh"

constexpr int CELL = 12, MAX_PLACES = 36;
constexpr int MAX_CELLS_A_SIDE = 24, MIN_CELLS = 24;

struct Mosaic {
  float levels[CELL * CELL], gains[CELL * CELL];
  int found;

  DEVICE float evened(float value, int y, int x) const {
    const int place = y % CELL * CELL + x % CELL;
    return (value - levels[place]) / gains[place];
  }
};

struct Memory {
  float* images;  // which are changed in place
  const u32* usable;
  Mosaic* mosaics;
  float* room;  // `length` for each image: three times that of the largest sample of cells
  i64 length;
};

// A sample of cells, as [cell][place]. A cell with a hole is NaN throughout.
struct Cells {
  float *here, *steps, *spare;
  int count, places;

  // Writes each place's median of term(cell, place) over the whole cells. A thread owns a place.
  template <class Term>
  DEVICE void medians(float* out, Term term) const {
    for_each(places, [&](int place) {
      int whole = 0;
#pragma unroll 1
      for (int cell = 0; cell < count; ++cell) {
        if (here[cell * places] == here[cell * places])
          spare[whole++ * places + place] = term(cell, place);
      }
      out[place] = own_median(spare + place, places, whole);
    });
  }
};

DEVICE void measure_period(const float* image, Mask usable, Mosaic& mosaic, float* room,
                           int period) {
  constexpr float ERRORS = 6, MAX_GAIN = 30;
  __shared__ float levels[MAX_PLACES], spreads[MAX_PLACES];
  __shared__ float middles[MAX_CELLS_A_SIDE * MAX_CELLS_A_SIDE];
  const int down = usable.height / period, across = usable.width / period, places = period * period;
  if (across < 2 || down * (across - 1) < MIN_CELLS) return;
  const int row_step = 1 + down / MAX_CELLS_A_SIDE, column_step = 1 + across / MAX_CELLS_A_SIDE;
  const int a_row = ceil_div(across - 1, column_step), count = a_row * ceil_div(down, row_step);
  const Cells cells = {room, room + count * places, room + 2 * count * places, count, places};
  const int whole = sum_of<int>(count, [&](int cell) {
    const int top = cell / a_row * row_step * period,
              left = (1 + cell % a_row * column_step) * period;
    bool is_whole = true;
    int at = cell * places;
#pragma unroll 1
    for (int y = top; y < top + period; ++y) {
      is_whole &= !(~usable.from(y, left - period) & through(2 * period - 1));
#pragma unroll 1
      for (int x = left; x < left + period; ++x, ++at) {
        float own = image[y * usable.width + x], beside = image[y * usable.width + x - period];
        if (mosaic.found)
          own = mosaic.evened(own, y, x), beside = mosaic.evened(beside, y, x - period);
        cells.here[at] = cells.spare[at] = own;
        cells.steps[at] = fabsf(own - beside);
      }
    }
    middles[cell] = own_median(cells.spare + cell * places, 1, places);
    if (!is_whole) cells.here[cell * places] = not_a_number();
    return is_whole;
  });
  if (whole < MIN_CELLS) return;
  const auto from_middle = [&](int cell, int place) {
    return cells.here[cell * places + place] - middles[cell];
  };
  cells.medians(spreads, [&](int cell, int place) { return cells.steps[cell * places + place]; });
  cells.medians(levels, from_middle);
  const float error = ERRORS * 1.2f * rsqrtf(whole);
  const float typical = sum_of(places, [&](int place) { return spreads[place]; }) / places;
  if (sum_of<int>(places, [&](int place) { return !spreads[place]; })) return;
  if (max_of(places, [&](int place) { return fabsf(levels[place]); }) <= error * typical) return;

  const float mean_log = sum_of(places, [&](int place) { return logf(spreads[place]); }) / places;
  const bool has_gains = max_of(places, [&](int place) {
                           return fabsf(spreads[place] = logf(spreads[place]) - mean_log);
                         }) > error / 2;
  for_each(count, [&](int cell) {
    float total = 0;
#pragma unroll 1
    for (int place = 0; place < places; ++place) total += cells.here[cell * places + place];
    middles[cell] = total / places;
  });
  cells.medians(levels, from_middle);
  for_each(CELL * CELL, [&](int i) {
    const int place = i / CELL % period * period + i % period;
    mosaic.levels[i] += levels[place] * mosaic.gains[i];
    if (has_gains) mosaic.gains[i] *= fmin(fmax(expf(spreads[place]), 1 / MAX_GAIN), MAX_GAIN);
  });
  once([&] { mosaic.found = true; });
}

// A block owns an image. Barriers order all its accesses.
KERNEL measure_mosaic(int height, int width, Memory memory) {
  Mosaic& mosaic = memory.mosaics[blockIdx.x];
  once([&] { mosaic.found = false; });
  for_each(CELL * CELL, [&](int i) { mosaic.levels[i] = 0, mosaic.gains[i] = 1; });
#pragma unroll 1
  for (int period = 2; period <= 6; period += 2) {
    measure_period(memory.images + i64(blockIdx.x) * height * width,
                   Mask{(u32*)memory.usable, height, width}.next(blockIdx.x), mosaic,
                   memory.room + blockIdx.x * memory.length, period);
  }
}

// A warp owns a row, and a thread writes only the pixels that it has read.
KERNEL even_mosaic(int height, int width, Memory memory) {
  const Row row(height);
  const Mosaic& mosaic = memory.mosaics[row.image];
  if (row.y >= height || !mosaic.found) return;
  float* pixels = memory.images + (i64(row.image) * height + row.y) * width;
  for (int x = lane(); x < width; x += 32) pixels[x] = mosaic.evened(pixels[x], row.y, x);
}
