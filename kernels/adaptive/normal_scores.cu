// Normal scores, as _adaptive/normal_scores.py defines them, whose constants these are.
//
// `fit` works on samples and sums, with a block for each image. Between its four launches, the
// other kernels pass over the pixels. Their threads meet only in the histogram's atomics.
#include "surfaces.cuh"

enum Stage { START, AFTER_SQUARES, AFTER_DETAIL, FINISH };
constexpr float MAX_SCORE = 3, REACH = 8;
constexpr int BINS = 1024, RADIUS = 5, ROWS_A_BLOCK = 32;

struct State {
  int counts[BINS];
  float scores[BINS];
  float sigma;
};

struct Memory {
  const float *images, *blatant;
  const bool* has_blatant;
  const u32 *usable, *background;
  u32* planes;  // the pixels that keep their score, and two to spare
  State* states;
  float *detail, *clipped, *out;  // The first is also the room for a sample.
};

struct DetailTaps {
  float fine[2 * RADIUS + 1], coarse[2 * RADIUS + 1];
};

DEVICE Mask mask_of(const u32* words, const Layout& layout, i64 number) {
  return Mask{(u32*)words, layout.rows.length, layout.columns.length}.next(number);
}
DEVICE i64 first_pixel(const Layout& layout, i64 image) {
  return image * layout.rows.length * layout.columns.length;
}

DEVICE void start(const Memory& memory, State& state) {
  constexpr int RINGING = 3, SOFT_EDGE = 8;
  const i64 first = first_pixel(grid.layout, blockIdx.x);
  const Mask background = mask_of(memory.background, grid.layout, blockIdx.x);
  const Mask usable = mask_of(memory.usable, grid.layout, blockIdx.x),
             kept = mask_of(memory.planes, grid.layout, 3ll * blockIdx.x);
  const float sigma = spread(Places(background).sample(memory.detail + first, [&](int y, int x) {
    return memory.images[first + y * kept.width + x];
  }));
  once([&] { state.sigma = sigma; });
  for_each(BINS, [&](int bin) { state.counts[bin] = 0; });
  tabulate_factors();
  kept.fill([&](int i) { return usable[i]; });
  if (!memory.has_blatant[2 * blockIdx.x] && !memory.has_blatant[2 * blockIdx.x + 1]) return;
  const Mask cores = kept.next(1), near = kept.next(2);
  cores.fill_where([&](int i) { return usable[i]; },
                   [&](int y, int x) { return memory.blatant[first + y * kept.width + x] != 0; });
  widen(near, cores, RINGING);
  kept.fill([&](int i) { return kept[i] & ~near[i]; });
  widen(near, cores, SOFT_EDGE);
  kept.fill([&](int i) { return kept[i] & (background[i] | ~near[i]); });
}

// The blocks' shares stay in `level` for both fits.
DEVICE void fit_spread(float sigma, bool of_detail) {
  for_each(grid.blocks(), [&](int block) {
    const double share = work().level[block];
    work().weights[block] = (of_detail ? share > 0.9 : share >= 0.25) ? share : 0;
    if (!of_detail) work().values[block] = sqrtf(work().values[block]);
  });
  const float factor = take_logs();
  plain_fit(work().fits, work().values, work().weights);
  make_surface(SPREAD, work().fits);
  if (!of_detail) return scale_spread(sigma ? factor * sigma : infinity());
  const double* logs = work().surfaces[SPREAD].at_blocks;
  const float typical = upper_median(
      grid.pool([&](int i) { return work().level[i] >= 0.25 ? logs[i] : not_a_number(); }));
  const bool is_even = max_of(grid.blocks(), [&](int block) { return logs[block]; }) <= typical;
  const float least_log = is_even ? MAX_LOG_RATIO : typical;
  scale_spread(expf(-least_log), least_log);
}

// A thread owns eight bins.
DEVICE void score_bins(State& state) {
  constexpr int OWN = BINS / THREADS;
  const int* counts = state.counts + threadIdx.x * OWN;
  int own = 0;
  for (int i = 0; i < OWN; ++i) own += counts[i];
  int below = warp_sum_before(own), total = 0;
#pragma unroll 1
  for (int other = 0; other < WARPS; ++other) {
    if (other == warp()) below += total;
    total += sum_of<int>(THREADS, [&](int) { return warp() == other ? own : 0; });
  }
#pragma unroll 1
  for (int i = 0; i < OWN; below += counts[i++]) {
    const float share = (below + counts[i] / 2.0 + 0.5) / (total + 1.0);
    state.scores[threadIdx.x * OWN + i] = clip(normcdfinvf(share), MAX_SCORE);
  }
}

// A block owns an image. Barriers order all its accesses.
KERNEL fit(const __grid_constant__ Grids grids, Memory memory, Stage stage) {
  take_grid(grids);
  State& state = memory.states[blockIdx.x];
  if (stage == START) {
    start(memory, state);
  } else if (stage == FINISH) {
    score_bins(state);
  } else {
    fit_spread(state.sigma, stage == AFTER_DETAIL);
  }
}

// Takes the blocks' mean squares, or with a `row_step` the means of their detail.
KERNEL measure_blocks(const __grid_constant__ Grids grids, Memory memory, int row_step) {
  const Strip strip(grids.layout);
  Work& work = grids.work[strip.image];
  const float* pixels =
      (row_step ? memory.detail : memory.images) + first_pixel(grids.layout, strip.image);
  const float sigma = memory.states[strip.image].sigma, scale = sigma ? 1 / sigma : 0;
  const Mask background = mask_of(memory.background, grids.layout, strip.image);
  strip.means(background, max(1, row_step), work.values, row_step ? nullptr : work.level,
              [&](int y, int x) {
                const float value = pixels[y * background.width + x],
                            clipped = clip(value * scale, MAX_SCORE);
                return row_step ? value : clipped * clipped;
              });
}

// A warp owns a row. It writes the evened pixels, and the clipped background among them.
KERNEL divide(const __grid_constant__ Grids grids, Memory memory) {
  const Row row(grids.layout.rows.length);
  if (row.y >= grids.layout.rows.length) return;
  const SurfaceView noise = view_of(grids, row.image, SPREAD);
  const Mask background = mask_of(memory.background, grids.layout, row.image);
  const i64 first = first_pixel(grids.layout, row.image) + row.y * noise.width;
#pragma unroll 1
  for (int x = lane(); x < noise.width; x += 32) {
    const float value = memory.out[first + x] = memory.images[first + x] * noise.gain(row.y, x);
    memory.clipped[first + x] = background.at(row.y, x) ? clip(value, MAX_SCORE) : 0;
  }
}

// A block owns 118 pixels of eight measured rows. For each, a thread smooths a column, and after a
// barrier a pixel.
KERNEL measure_detail(const __grid_constant__ Grids grids, Memory memory, int row_step,
                      const __grid_constant__ DetailTaps taps) {
  constexpr int ROWS = 8, COLUMNS = THREADS - 2 * RADIUS;
  __shared__ float2 smoothed[THREADS];
  const int height = grids.layout.rows.length, width = grids.layout.columns.length;
  const int across = ceil_div(width, COLUMNS), count = across * ceil_div(height, ROWS * row_step);
  const int top = blockIdx.x % count / across * ROWS * row_step,
            x = blockIdx.x % across * COLUMNS + threadIdx.x;
  const i64 first = first_pixel(grids.layout, blockIdx.x / count);
  const u32 rows = u32(x - RADIUS) < u32(width) ? height : 0;
#pragma unroll 1
  for (int y = top; y < min(top + ROWS * row_step, height); y += row_step) {
    const float* pixel = memory.clipped + first + i64(y - RADIUS) * width + x - RADIUS;
    float2 down = {0, 0};
#pragma unroll
    for (int tap = 0; tap <= 2 * RADIUS; ++tap, pixel += width) {
      const float value = u32(y - RADIUS + tap) < rows ? *pixel : 0;
      down = {down.x + taps.fine[tap] * value, down.y + taps.coarse[tap] * value};
    }
    __syncthreads();
    smoothed[threadIdx.x] = down;
    __syncthreads();
    if (threadIdx.x >= COLUMNS || x >= width) continue;
    float fine = 0, coarse = 0;
#pragma unroll
    for (int tap = 0; tap <= 2 * RADIUS; ++tap) {
      const float2 value = smoothed[threadIdx.x + tap];
      fine += taps.fine[tap] * value.x;
      coarse += taps.coarse[tap] * value.y;
    }
    memory.detail[first + y * width + x] = fabsf(fine - coarse);
  }
}

// A block owns 32 rows, and a warp one of them at a time. Each pixel gives way to its bin.
KERNEL count_bins(const __grid_constant__ Grids grids, Memory memory) {
  __shared__ int counts[BINS];
  const int height = grids.layout.rows.length, blocks = ceil_div(height, ROWS_A_BLOCK);
  const int image = blockIdx.x / blocks, top = blockIdx.x % blocks * ROWS_A_BLOCK;
  const Mask background = mask_of(memory.background, grids.layout, image);
  const SurfaceView coarse = view_of(grids, image, SPREAD);
  for_each(BINS, [](int bin) { counts[bin] = 0; });
#pragma unroll 1
  for (int y = top + warp(); y < min(top + ROWS_A_BLOCK, height); y += WARPS) {
    float* pixels = memory.out + first_pixel(grids.layout, image) + y * coarse.width;
#pragma unroll 1
    for (int x = lane(); x < coarse.width; x += 32) {
      const float value =
          coarse.least_log < MAX_LOG_RATIO ? pixels[x] * coarse.gain(y, x) : pixels[x];
      const int bin = fmin(fmax((value + REACH) * (BINS / (2 * REACH)), 0.0f), BINS - 1.0f);
      ((int*)pixels)[x] = bin;
      if (background.at(y, x)) atomicAdd(counts + bin, 1);
    }
  }
  for_each(BINS, [&](int bin) {
    if (counts[bin]) atomicAdd(memory.states[image].counts + bin, counts[bin]);
  });
}

// A warp owns a row, and a thread writes only the pixels that it has read.
KERNEL write_scores(const __grid_constant__ Grids grids, Memory memory) {
  const Row row(grids.layout.rows.length);
  if (row.y >= grids.layout.rows.length) return;
  const Mask kept = mask_of(memory.planes, grids.layout, 3ll * row.image);
  float* pixels = memory.out + first_pixel(grids.layout, row.image) + row.y * kept.width;
  const float* scores = memory.states[row.image].scores;
#pragma unroll 1
  for (int x = lane(); x < kept.width; x += 32)
    pixels[x] = kept.at(row.y, x) ? scores[((int*)pixels)[x]] : 0;
}
