// `compare` of _video/stages/comparing.py, and `learn` of learning.py. Products use __fmul_rn,
// which is never fused with an addition, so that every backend rounds alike.
//
// In both kernels a thread owns one column of pixels in one row of cells. So a warp reads whole
// stretches of rows, and holds whole cells.
#include "cells.cuh"

constexpr int CHANGED = PY(_video.stages.comparing.CHANGED);

struct Comparison {
  u8* change_mask;
  float* excess;
  int* errors;
};

struct Residual {
  u8* black;  // null if none is wanted
  int* counts;
  float* values;  // may be null
};

struct Thresholds {
  float dither, upper, lower;
};

struct Rates {
  float rate, min_sigma, contrast;
};

struct Column {
  int row, x, cell, top, bottom;  // It has no rows if it lies beyond the frame.
  bool leads;                     // whether it is its cell's first

  DEVICE Column(const Cells& cells) {
    const int blocks = ceil_div(cells.width, THREADS);
    row = blockIdx.x / blocks;
    x = blockIdx.x % blocks * THREADS + threadIdx.x;
    cell = row * cells.across + x / cells.side;
    top = row * cells.side;
    bottom = x < cells.width ? min(top + cells.side, cells.height) : top;
    leads = x < cells.width && x % cells.side == 0;
  }
};

DEVICE float dilated(const float* envelope, const Cells& cells, int row, int column) {
  float most = 0;
#pragma unroll 1
  for (int y = max(row - 1, 0); y <= min(row + 1, cells.down - 1); ++y) {
#pragma unroll 1
    for (int x = max(column - 1, 0); x <= min(column + 1, cells.across - 1); ++x) {
      most = fmaxf(most, envelope[y * cells.across + x]);
    }
  }
  return most;
}

// What a pixel may stray for lying on an edge, and for a change of exposure.
DEVICE float allowance(const float* here, const Cells& cells, int y, int x, const Light& light) {
  constexpr float PER_EDGE = PY(_video.stages.comparing.PER_EDGE);
  constexpr float PER_CHANGE = PY(_video.stages.comparing.PER_CHANGE);
  const float edge =
      fabsf(here[x + 1 < cells.width] - here[-(x > 0)]) +
      fabsf(here[y + 1 < cells.height ? cells.width : 0] - here[y ? -cells.width : 0]);
  return __fmul_rn(edge, PER_EDGE * fabsf(light.gain)) +
         __fmul_rn(fabsf(light.expected(*here) - *here), PER_CHANGE);
}

DEVICE float dithered(float error, u32 salted_index, float dither) {
  u32 mixed = salted_index * u32(PY(_video.stages.comparing.DITHER_FACTORS[0]));
  mixed = (mixed ^ (mixed >> 15)) * u32(PY(_video.stages.comparing.DITHER_FACTORS[1]));
  return error + __fmul_rn(float(int(mixed)), dither);
}

// The scene is only read.
KERNEL compare(Frame frame, BackgroundModel model, Cells cells, const Light* lighting,
               float per_level, Comparison out, Residual residual, u32 salt,
               Thresholds thresholds) {
  const Column own(cells);
  const Light light = *lighting;
  float above = 0, below = 0;
  int sum = 0, count = 0, brights = 0, darks = 0;
#pragma unroll 1
  for (int y = own.top; y < own.bottom; ++y) {
    const int index = y * cells.width + own.x;
    const float value = frame[index], sigma = model.sigma[index];
    const bool usable = is_usable(value, sigma);
    const float error = usable ? value - light.expected(model.background[index]) : not_a_number();
    if (usable) {
      sum += int(fminf(fmaxf(__fmul_rn(error, per_level), -LEVELS), LEVELS));
      ++count;
    }
    int mark = 0;
    if (const float size = fabsf(error); size > light.contrast) {
      const float allowed = allowance(model.background + index, cells, y, own.x, light);
      const float* envelope = model.envelope + (error > 0 ? 0 : cells.count());
      const float dynamic = dilated(envelope, cells, own.row, own.x / cells.side);
      const float limit = fmaxf(light.noise_limit(sigma), dynamic) + allowed;
      mark = (size > limit) + (size > limit + limit);
      above = error > 0 ? fmaxf(above, size - allowed) : above;
      below = error < 0 ? fmaxf(below, size - allowed) : below;
    }
    out.change_mask[index] = mark;
    if (!residual.black) continue;
    const float noise = dithered(error, index + salt, thresholds.dither);
    brights += residual.black[index] = noise > __fmul_rn(sigma, thresholds.upper);
    darks += residual.black[i64(cells.height) * cells.width + index] =
        noise < __fmul_rn(sigma, thresholds.lower);
    if (residual.values) residual.values[index] = __fdiv_rn(noise, sigma);
  }
  if (residual.black) {
    const int totals[3] = {warp_sum(brights), warp_sum(darks), warp_sum(count)};
    for (int i = 0; i < 3 && lane() == 0; ++i) atomicAdd(residual.counts + i, totals[i]);
  }
  for (int step = cells.side / 2; step; step /= 2) {
    above = fmaxf(above, __shfl_xor_sync(FULL_WARP, above, step));
    below = fmaxf(below, __shfl_xor_sync(FULL_WARP, below, step));
    sum += __shfl_xor_sync(FULL_WARP, sum, step);
    count += __shfl_xor_sync(FULL_WARP, count, step);
  }
  if (!own.leads) return;
  out.excess[own.cell] = above;
  out.excess[cells.count() + own.cell] = below;
  out.errors[own.cell] = sum;
  out.errors[cells.count() + own.cell] = count;
}

// `index` names a cell and a side of the background, and `filled` whether the cell is all beyond
// it.
DEVICE void learn_envelope(const BackgroundModel& model, int index, float excess, bool filled,
                           int rule, float contrast) {
  constexpr float MARGIN = PY(_video.stages.learning.MARGIN);
  constexpr float DECAY = PY(_video.stages.learning.DECAY);
  constexpr float GROWTH = PY(_video.stages.learning.GROWTH);
  constexpr float SOLID_GROWTH = PY(_video.stages.learning.SOLID_GROWTH);
  const float old = model.envelope[index], excursion = model.excursion[index];
  const bool solid = excursion < 0 || filled;
  const float peak = fmaxf(fabsf(excursion), excess);
  const bool over = excess <= 0.5f * peak;
  const float most = __fmul_rn(fmaxf(old, contrast), solid ? SOLID_GROWTH : GROWTH);
  const float grown = over ? fminf(__fmul_rn(peak, MARGIN), most) : 0;
  const float decayed = old > 0.5f * contrast ? __fmul_rn(old, DECAY) : 0;
  const bool learning = rule <= DYNAMIC;
  if (learning) model.envelope[index] = fmaxf(decayed, grown);
  if (rule == PASSED) model.envelope[index] = 0;
  model.excursion[index] = over || !learning ? 0 : solid ? -peak : peak;
}

// A thread reads and writes only its own pixels, and the leader its own cell.
KERNEL learn(Frame frame, BackgroundModel model, Cells cells, const Light* lighting,
             Comparison compared, int first_row, Rates rates, Boxes boxes) {
  constexpr float SIGMA_PER_ERROR = PY(_video.stages.learning.SIGMA_PER_ERROR);
  constexpr int ROW_STEP = PY(_video.stages.learning.ROW_STEP);
  constexpr int SOLID_LEVEL = PY(_video.stages.learning.SOLID_LEVEL);
  const Column own(cells);
  const Light light = *lighting;
  const int rule = boxes.rule_at(own.row, own.x / cells.side);
  for (int side = 0; side < 2 && own.leads; ++side) {
    const int index = side * cells.count() + own.cell, sum = compared.errors[own.cell];
    const bool filled =
        (side ? -sum : sum) > compared.errors[cells.count() + own.cell] * SOLID_LEVEL;
    learn_envelope(model, index, compared.excess[index], filled, rule, rates.contrast);
  }
#pragma unroll 1
  for (int y = own.top + first_row; y < own.bottom; y += ROW_STEP) {
    const int index = y * cells.width + own.x;
    const float value = frame[index], known = model.background[index], sigma = model.sigma[index];
    const bool usable = is_usable(value, sigma), changed = compared.change_mask[index] >= CHANGED;
    const float expected = light.expected(known), limit = light.noise_limit(sigma);
    float error = usable ? value - expected : 0;
    if (changed) error = fminf(fmaxf(error, -limit), limit);
    const bool plain = !changed && fabsf(error) <= 0.5f * limit;
    const float taught = rule == FREE ? error : plain ? __fmul_rn(error, 0.5f) : 0;
    model.background[index] = known + __fmul_rn(expected - known + taught, rates.rate);
    const float wider =
        sigma + __fmul_rn(__fmul_rn(fabsf(error), SIGMA_PER_ERROR) - sigma, rates.rate);
    if (usable && rule == FREE) model.sigma[index] = fmaxf(wider, rates.min_sigma);
  }
}
