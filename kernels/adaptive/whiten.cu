// Whitening, as _adaptive/whiten.py defines it, whose constants these are.
// Launches: fill_holes, fit_filter, apply_filter.
#include "robust.cuh"

constexpr int RADIUS = 3, SIDE = 2 * RADIUS + 1, MAX_TERMS = 25;  // a pixel, and those before it
constexpr float OUTLIER = 4, LIMIT = 30;

struct Filter {
  double products[MAX_TERMS + 1][MAX_TERMS + 1];  // The last of its terms is 1.
  float taps[SIDE * SIDE], greatest;
  int is_needed, padding;
};

struct Memory {
  const float* images;
  const u32 *usable, *background;
  u32* near;
  Filter* filters;
  float *filled, *out;
};

struct FillTaps {
  float at[SIDE];
};

DEVICE bool is_spike(const float* image, int height, int width, int y, int x) {
  constexpr float SPIKE_RATIO = 2.5f;
  const float size = fmin(fabsf(image[y * width + x]), LIMIT);
  if (size <= OUTLIER) return false;
  float beside = 0;
#pragma unroll 1
  for (int place = 0; place < 9; ++place) {
    const int row = y - 1 + place / 3, column = x - 1 + place % 3;
    if (place != 4 && u32(row) < u32(height) && u32(column) < u32(width))
      beside = fmax(beside, fabsf(image[row * width + column]));
  }
  return size > SPIKE_RATIO * beside;
}

// A warp owns a row, and a thread writes only its own pixels.
KERNEL fill_holes(int height, int width, Memory memory, const __grid_constant__ FillTaps taps) {
  const Row own(height);
  if (own.y >= height) return;
  const float* image = memory.images + i64(own.image) * height * width;
  float* filled = memory.filled + (i64(own.image) * height + own.y) * width;
  const Mask usable = Mask{(u32*)memory.usable, height, width}.next(own.image);
#pragma unroll 1
  for (int x = lane(); x < width; x += 32) {
    if (usable.at(own.y, x) && !is_spike(image, height, width, own.y, x)) {
      filled[x] = clip(image[own.y * width + x], LIMIT);
      continue;
    }
    float total = 0, weights = 1e-6f;
#pragma unroll 1
    for (int row = 0; row < SIDE; ++row) {
      const int y = own.y - RADIUS + row;
#pragma unroll 1
      for (u32 bits = usable.from(y, x - RADIUS) & through(SIDE - 1); bits; bits &= bits - 1) {
        const int column = __ffs(bits) - 1;
        if (is_spike(image, height, width, y, x - RADIUS + column)) continue;
        const float weight = taps.at[row] * taps.at[column];
        total += weight * clip(image[y * width + x - RADIUS + column], LIMIT);
        weights += weight;
      }
    }
    filled[x] = total / weights;
  }
}

// A pixel and its neighbours that come before it in raster order.
struct Patch {
  int down, across;

  DEVICE int terms() const { return 1 + down * (2 * across + 1) + across; }
  DEVICE int row(int term) const { return term ? (term - 1) / (2 * across + 1) - down : 0; }
  DEVICE int column(int term) const { return term ? (term - 1) % (2 * across + 1) - across : 0; }
};

// A thread gathers a patch, and after a barrier adds to the products that it owns.
DEVICE float* sum_products(const float* image, Mask usable, Mask background, Mask near, Patch patch,
                           Filter& filter) {
  constexpr int MAX_PATCHES = 6000, PIXELS_A_HOLE = 4;
  __shared__ alignas(16) float patches[MAX_TERMS + 1][THREADS + 4];
  __shared__ int offsets[MAX_TERMS];
  const int terms = patch.terms(), width = near.width;
  const Places places(background, MAX_PATCHES);
  for_each(terms, [&](int term) { offsets[term] = patch.row(term) * width + patch.column(term); });
  for_each((MAX_TERMS + 1) * (MAX_TERMS + 1),
           [&](int i) { filter.products[i / (MAX_TERMS + 1)][i % (MAX_TERMS + 1)] = 0; });
#pragma unroll 1
  for (int i = threadIdx.x; i - threadIdx.x < places.length(); i += THREADS) {
    int y, x;
    bool counts = i < places.length() && places.find(i, y, x) && x + patch.across < width;
    int holes = 0;
#pragma unroll 1
    for (int row = -patch.down; counts && row <= 0; ++row) {
      const u32 own = through(row ? 2 * patch.across : patch.across);
      holes += __popc(~usable.from(y + row, x - patch.across) & own);
      counts = !(~near.from(y + row, x - patch.across) & own) && holes <= terms / PIXELS_A_HOLE;
    }
#pragma unroll 1
    for (int term = 0; counts && term < terms; ++term) {
      counts = fabsf(patches[term][threadIdx.x] = image[y * width + x + offsets[term]]) < OUTLIER;
    }
#pragma unroll 1
    for (int term = 0; !counts && term < terms; ++term) patches[term][threadIdx.x] = 0;
    patches[terms][threadIdx.x] = counts;
    __syncthreads();
#pragma unroll 1
    for (int row = 0, column = threadIdx.x;; column += THREADS) {
      while (column > row) column -= ++row;
      if (row > terms) break;
      float total = 0;
#pragma unroll 4
      for (int k = 0; k < THREADS / 4; ++k) {
        const float4 a = ((float4*)patches[row])[k], b = ((float4*)patches[column])[k];
        total += a.x * b.x + a.y * b.y + a.z * b.z + a.w * b.w;
      }
      filter.products[row][column] += total;
    }
    __syncthreads();
  }
  return patches[0];
}

// Leaves the weights of the autoregression in the first column. Tells whether it beats chance.
DEVICE bool regress(Filter& filter, int terms) {
  constexpr int PATCHES_A_TERM = 8;
  constexpr double FLOOR = 0.01;
  auto& matrix = filter.products;
  const double* sums = matrix[terms];
  const double count = sums[terms];
  if (terms == 1 || count < PATCHES_A_TERM * (terms - 1)) return false;
  const double mean = sum_of<double>(terms, [&](int term) { return sums[term]; }) / (count * terms);
  for_each(terms * terms, [&](int i) {
    const int row = i / terms, column = i % terms;
    if (column > row) return;
    const double around_mean =
        (matrix[row][column] - mean * (sums[row] + sums[column])) / count + mean * mean;
    matrix[row][column] = matrix[column][row] = around_mean + (row == column ? FLOOR : 0);
  });
  const double variance = matrix[0][0];
  // Gauss and Jordan's elimination, by a thread for each row. The first row takes part too, and is
  // left with the variance that is not explained.
#pragma unroll 1
  for (int pivot = 1; pivot < terms; ++pivot) {
    for_each(terms, [&](int row) {
      if (row == pivot) return;
      const double factor = matrix[row][pivot] / matrix[pivot][pivot];
#pragma unroll 1
      for (int column = 0; column < terms; ++column)
        matrix[row][column] -= factor * matrix[pivot][column];
    });
  }
  const bool beats_chance = (1 - matrix[0][0] / variance) * count >= 2 * (terms - 1);
  for_each(terms,
           [&](int term) { matrix[term][0] = term ? matrix[term][0] / matrix[term][term] : -1; });
  return beats_chance;
}

// Writes the symmetric filter that has the regression's gain at each of 32×32 frequencies.
DEVICE void make_symmetric(Filter& filter, Patch patch, float* spare) {
  constexpr int GRID = 32;
  float *cosines = spare, *gains = spare + GRID;
  for_each(GRID, [&](int i) { cosines[i] = cospif(2.0f * i / GRID); });
  for_each(GRID * GRID, [&](int i) {
    float real = 0, imaginary = 0;
#pragma unroll 1
    for (int term = 0; term < patch.terms(); ++term) {
      const int phase = i / GRID * patch.row(term) + i % GRID * patch.column(term);
      const float weight = filter.products[term][0];
      real += weight * cosines[phase & (GRID - 1)];
      imaginary += weight * cosines[(phase + GRID / 4) & (GRID - 1)];
    }
    gains[i] = sqrtf(real * real + imaginary * imaginary);
  });
  float* taps = filter.taps;
  const auto hanning = [](int distance, int radius) {
    return abs(distance) <= radius ? (1 + cospif(float(distance) / (radius + 1))) / (2 * radius + 2)
                                   : 0;
  };
  const float kept = sum_of(SIDE * SIDE, [&](int tap) {
    const int row = tap / SIDE - RADIUS, column = tap % SIDE - RADIUS;
    float total = 0;
#pragma unroll 1
    for (int i = 0; i < GRID * GRID && abs(row) <= patch.down && abs(column) <= patch.across; ++i) {
      total += gains[i] * cosines[(i / GRID * row + i % GRID * column) & (GRID - 1)];
    }
    return taps[tap] = total / (GRID * GRID);
  });
  const float greatest = max_of(SIDE * SIDE, [&](int tap) {
    return taps[tap] += (gains[0] - kept) * hanning(tap / SIDE - RADIUS, patch.down) *
                        hanning(tap % SIDE - RADIUS, patch.across);
  });
  if (threadIdx.x == 0) filter.greatest = greatest;
}

// A block owns an image. Barriers order all its accesses.
KERNEL fit_filter(int height, int width, Memory memory) {
  const Mask background = Mask{(u32*)memory.background, height, width}.next(blockIdx.x);
  const Mask near = Mask{memory.near, height, width}.next(blockIdx.x);
  const Mask usable = Mask{(u32*)memory.usable, height, width}.next(blockIdx.x);
  const Patch patch = {min(RADIUS, (height - 1) / 4), min(RADIUS, (width - 1) / 4)};
  Filter& filter = memory.filters[blockIdx.x];
  widen(near, background, 1);
  float* spare = sum_products(memory.filled + i64(blockIdx.x) * height * width, usable, background,
                              near, patch, filter);
  const bool is_needed = regress(filter, patch.terms());
  if (is_needed) make_symmetric(filter, patch, spare);
  if (threadIdx.x == 0) filter.is_needed = is_needed;
}

// A block owns 16×122 pixels. A thread loads a column of them or of their rim, and after a barrier
// filters it.
KERNEL apply_filter(int height, int width, Memory memory) {
  constexpr int ROWS = 16, COLUMNS = THREADS - 2 * RADIUS;
  __shared__ float tile[ROWS + 2 * RADIUS][THREADS];
  const int across = ceil_div(width, COLUMNS), tiles = across * ceil_div(height, ROWS);
  const int image = blockIdx.x / tiles, top = blockIdx.x % tiles / across * ROWS;
  const int x = blockIdx.x % across * COLUMNS + threadIdx.x, rows = min(ROWS, height - top);
  const bool writes = threadIdx.x < COLUMNS && x < width;
  const Filter& filter = memory.filters[image];
  const i64 first = i64(image) * height * width, own = first + top * width + x;
  if (!filter.is_needed) {
#pragma unroll 1
    for (int row = 0; writes && row < rows; ++row)
      memory.out[own + row * width] = memory.images[own + row * width];
    return;
  }
  const auto repeating_ends = [](int i, int length) {
    return max(0, min(i < 0 ? -1 - i : min(i, 2 * length - 1 - i), length - 1));
  };
  const float* column = memory.filled + first + repeating_ends(x - RADIUS, width);
#pragma unroll 2
  for (int row = 0; row < ROWS + 2 * RADIUS; ++row)
    tile[row][threadIdx.x] = column[repeating_ends(top - RADIUS + row, height) * width];
  __syncthreads();
  if (!writes) return;
  float totals[ROWS] = {};
#pragma unroll 1
  for (int shift = 0; shift < SIDE; ++shift) {
    float taps[SIDE];
#pragma unroll
    for (int tap = 0; tap < SIDE; ++tap) taps[tap] = filter.taps[tap * SIDE + shift];
#pragma unroll
    for (int row = 0; row < ROWS + 2 * RADIUS; ++row) {
      const float value = tile[row][threadIdx.x + shift];
#pragma unroll
      for (int tap = 0; tap < SIDE; ++tap) {
        if (u32(row - tap) < ROWS) totals[row - tap] += taps[tap] * value;
      }
    }
  }
#pragma unroll
  for (int row = 0; row < ROWS; ++row) {
    if (row >= rows) break;
    // Of the pixels that were filled, only the spikes are outliers: the excluded ones are 0.
    const float value = clip(memory.images[own + row * width], LIMIT),
                filled = tile[row + RADIUS][threadIdx.x + RADIUS];
    memory.out[own + row * width] =
        totals[row] + (fabsf(value) > OUTLIER ? (value - filled) * filter.greatest : 0);
  }
}
