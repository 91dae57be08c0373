// Fits the level and the spread of the background. In both kernels a block owns an image, and
// barriers order all its accesses.
#include "background.cuh"
#include "outliers.cuh"

// Gathers one block's samples, of the image or of its residual, and returns their number.
DEVICE int sample_block(int block, bool residual) {
  const Axis rows = grid.layout.rows, columns = grid.layout.columns;
  const int row = block / columns.blocks, column = block % columns.blocks;
  const int top = rows.start(row), tall = rows.size(row), left = columns.start(column),
            wide = columns.size(column);
  const SurfaceView level = view_of(LEVEL);
  const bool is_banded = image.state().is_banded;
  Few samples(work().few);
#pragma unroll 1
  for (int i = 0; i < rows.samples(); ++i) {
#pragma unroll 1
    for (int j = 0; j < columns.samples(); ++j) {
      const int y = top + rows.sample(tall, i), x = left + columns.sample(wide, j);
      if (!image.usable().at(y, x)) continue;
      samples.add(image.at(y, x, is_banded) - (residual ? level.at(y, x) : 0));
    }
  }
  return samples.count;
}

DEVICE int samples_a_block() { return grid.layout.rows.samples() * grid.layout.columns.samples(); }

// Sets the grid's values to the blocks' medians, and its weights to their usable shares.
ROUTINE void measure_levels() {
  const float most = max_of(grid.blocks(), [&](int block) {
    Few samples(work().few);
    samples.count = sample_block(block, false);
    work().values[block] = samples.median();
    return work().weights[block] = double(samples.count) / samples_a_block();
  });
  for_each(grid.blocks(), [&](int block) {
    if (float(work().weights[block]) < fmin(0.25f, most)) work().weights[block] = 0;
    if (!work().weights[block]) work().values[block] = 0;
  });
}

// Sets the grid's values to the blocks' spreads, and its weights to those that can be trusted.
ROUTINE void measure_spreads() {
  constexpr float FAR = 7, MAX_FAR = 0.2f;
  const int of_one_level = sum_of<int>(grid.blocks(), [&](int block) {
    Few samples(work().few);
    samples.count = sample_block(block, true);
    const float middle = samples.median();
#pragma unroll 1
    for (int i = 0; i < samples.count; ++i) samples[i] = fabsf(samples[i] - middle);
    const float deviation = work().values[block] = samples.median();
    int far = 0;
#pragma unroll 1
    for (int i = 0; i < samples.count; ++i) far += samples[i] > FAR * deviation;
    return work().chosen[block] = float(far) / samples_a_block() < MAX_FAR;
  });
  for_each(grid.blocks(), [&](int block) {
    const bool trusted = work().chosen[block] || 2 * of_one_level <= grid.blocks();
    work().weights[block] = trusted ? work().fits[0].weights[block] : 0;
  });
}

// Measures σ and the skew of the standardised image, in some of the pixels of a mask.
ROUTINE void measure_noise(Mask quiet) {
  const Pool values = Places(quiet).sample(image.memory.room, [](int y, int x) {
    const float residual = image.at(y, x, image.state().is_banded) - view_of(LEVEL).at(y, x);
    return residual * view_of(SPREAD).gain(y, x);
  });
  const Skew skew = skew_of(values);
  const float sigma = spread(values);
  once([&] { image.state().skew = skew, image.state().sigma = sigma ? sigma : 1; });
}

ROUTINE void measure_rough_noise() {
  constexpr double MOSTLY_QUIET = 0.7;
  const Mask gauge = image[GAUGE], usable = image.usable();
  within_blocks(gauge, usable.words, work().fits[0].weights);
  measure_noise(gauge);
  if (count_of(gauge) >= MOSTLY_QUIET * count_of(usable))
    gauge.fill([&](int i) { return usable[i]; });
}

// The grid's values and weights are the blocks' means and shares.
DEVICE void fit_to_means() {
  constexpr int GAP_REACH = 8;
  Fit* fit = work().fits;
  const auto noise = [&](int block) {
    return expf(clip(work().surfaces[SPREAD].at_blocks[block], MAX_LOG_RATIO));
  };
  const float least = -max_of(grid.blocks(), [&](int block) { return -noise(block); });
  for_each(grid.blocks(), [&](int block) {
    const double share = work().weights[block], own = noise(block);
    fit->errors[block] = work().values[block] * own / work().surfaces[SPREAD].gain;
    work().values[block] = work().surfaces[LEVEL].at_blocks[block] + fit->errors[block];
    work().weights[block] = share >= 0.25 ? share * (least / own) * (least / own) : 0;
  });
  if (count_known(work().weights)) {
    refine(fit, work().values, ROUNDS);
    make_surface(LEVEL, fit);
  }
  for_each(grid.blocks(),
           [&](int i) { work().chosen[i] = fit->weights[i] > 0 || !work().weights[i]; });
  const Mask background = image.mask(image.memory.background), usable = image.usable();
  within_blocks(background, image[CLEAR].words, work().chosen);
  if (8ll * count_of(background) < count_of(usable))
    background.fill([&](int i) { return usable[i]; });
  if (image.state().has_objects && count_of(image.mask(image.memory.gaps))) {
    away_from_suspects(image[CLEAR], 1);
    widen(image[SPARE], image.mask(image.memory.gaps), GAP_REACH);
    usable.fill([&](int i) { return usable[i] & (image[CLEAR][i] | ~image[SPARE][i]); });
    background.fill([&](int i) { return background[i] & usable[i]; });
  }
  measure_noise(background);
}

ROUTINE void start() {
  once([] { image.state() = {1}; });
  for_each(image.height + image.width, [](int line) { image.memory.lines[line].offset = 0; });
  image.usable().fill([](int i) { return image.memory.given_usable[i]; });
  tabulate_factors();
}

KERNEL fit_roughly(const __grid_constant__ Grids grids, Memory memory, int again) {
  take_image(grids, memory);
  if (!again) start();
  if (!image.state().in_round) return;
  measure_levels();
  robust_fit(work().fits, work().fits + 1);
  make_surface(LEVEL, work().fits);
  measure_spreads();
  scale_spread(take_logs());
  plain_fit(work().fits + 2, work().values, work().weights);
  refine(work().fits + 2, work().values, 1);
  make_surface(SPREAD, work().fits + 2);
  measure_rough_noise();
}

KERNEL fit_finely(const __grid_constant__ Grids grids, Memory memory) {
  take_image(grids, memory);
  fit_to_means();
}
