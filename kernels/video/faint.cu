// `find_peaks` of _video/stages/faint.py. A thread scores one cell, and the last block to finish
// finds the peaks. Scores and contrasts are volatile, since that block reads those of all others.
#include "../common/block.cuh"
#include "cells.cuh"

constexpr int PATCH = PY(_video.stages.faint.PATCH);
constexpr int SURROUNDINGS = PY(_video.stages.faint.SURROUNDINGS);
constexpr int PEAKS = PY(_video.stages.faint.PEAKS);
constexpr int SCORE_LEVELS = PY(_video.stages.faint.SCORE_LEVELS);
constexpr int NOTABLE = PY(_video.stages.faint.NOTABLE);
constexpr float NEGLIGIBLE = PY(_video.stages.faint.NEGLIGIBLE);
constexpr float MIN_SIGMA = PY(_video.stages.faint.MIN_SIGMA);
constexpr float MIN_VARIANCE = MIN_SIGMA * MIN_SIGMA;

struct Patches {
  volatile float* contrast;
  float *recent, *history;
  int* blocks_done;
};

struct Rates {
  float recent, history;
};

struct Peak {
  int score, contrast, cells, row_sum, column_sum, top, left, bottom, right;
};

// The cells within reach of one, cut off at the grid's edge.
struct Window {
  int top, left, height, width;

  DEVICE Window(const Cells& cells, int cell, int reach) {
    const int row = cell / cells.across, column = cell % cells.across;
    top = max(0, row - reach);
    left = max(0, column - reach);
    height = min(cells.down, row + reach + 1) - top;
    width = min(cells.across, column + reach + 1) - left;
  }

  DEVICE int sum(const int* values, const Cells& cells) const {
    int total = 0;
#pragma unroll 1
    for (int y = top; y < top + height; ++y) {
      for (int x = left; x < left + width; ++x) total += values[y * cells.across + x];
    }
    return total;
  }
};

DEVICE float contrast_at(const int* sums, const Cells& cells, int cell) {
  const int* counts = sums + cells.count();
  const Window patch(cells, cell, PATCH), whole(cells, cell, SURROUNDINGS);
  const int inner = patch.sum(sums, cells), in_inner = patch.sum(counts, cells);
  const int outer = whole.sum(sums, cells) - inner, in_outer = whole.sum(counts, cells) - in_inner;
  return counts[cell] && in_outer ? double(inner) / in_inner - double(outer) / in_outer : 0;
}

DEVICE float flushed(float value) { return fabsf(value) > NEGLIGIBLE ? value : 0; }

DEVICE int score_of(float now, const Patches& patches, int cell, Rates rates) {
  const float last = patches.contrast[cell], old = patches.history[cell];
  const float most = __fmul_rn(old + MIN_VARIANCE, NOTABLE * NOTABLE);
  const float history =
      flushed(old + __fmul_rn(fminf(__fmul_rn(last, last), most) - old, rates.history));
  const float fresh = now - patches.recent[cell];
  const float contrast = fminf(fmaxf(fresh, fminf(now, 0)), fmaxf(now, 0));
  patches.history[cell] = history;
  patches.contrast[cell] = contrast;
  patches.recent[cell] = flushed(patches.recent[cell] + __fmul_rn(fresh, rates.recent));
  return SCORE_LEVELS * __fdiv_rn(fabsf(contrast), __fsqrt_rn(history + MIN_VARIANCE));
}

// Describes the cells around a peak that have half its contrast, and clears their scores.
DEVICE void describe(int cell, const Cells& cells, const Patches& patches, volatile int* scores,
                     Peak* out) {
  __shared__ Peak peak;
  const float height = patches.contrast[cell];
  once([&] { peak = {scores[cell], int(height), 0, 0, 0, cells.down, cells.across, 0, 0}; });
  const Window window(cells, cell, SURROUNDINGS);
  for_each(window.height * window.width, [&](int i) {
    const int y = window.top + i / window.width, x = window.left + i % window.width;
    scores[y * cells.across + x] = 0;
    const float contrast = patches.contrast[y * cells.across + x];
    if ((height > 0 ? contrast : -contrast) < 0.5f * fabsf(height)) return;
    atomicAdd(&peak.cells, 1);
    atomicAdd(&peak.row_sum, y);
    atomicAdd(&peak.column_sum, x);
    atomicMin(&peak.top, y);
    atomicMin(&peak.left, x);
    atomicMax(&peak.bottom, y + 1);
    atomicMax(&peak.right, x + 1);
  });
  if (threadIdx.x == 0) *out = peak;
}

KERNEL find_peaks(const int* errors, Patches patches, Cells cells, Rates rates, Boxes boxes,
                  volatile int* scores, Peak* table) {
  const int own = blockIdx.x * THREADS + threadIdx.x;
  if (own < cells.count()) {
    const bool learns = boxes.rule_at(own / cells.across, own % cells.across) == FREE;
    scores[own] = score_of(contrast_at(errors, cells, own), patches, own,
                           {rates.recent, learns ? rates.history : 0});
  }
  if (!is_last_block(patches.blocks_done, gridDim.x)) return;
  const int unrest =
      sum_of<int>(cells.count(), [=](int i) { return min(scores[i], NOTABLE * SCORE_LEVELS); });
  for_each(PEAKS + 1, [=](int i) { table[i] = {i == PEAKS ? unrest : 0}; });
#pragma unroll 1
  for (int number = 0; number < PEAKS; ++number) {
    // Of equal scores the first has the greatest key.
    const u64 key = reduce<Greatest, u64>(cells.count(), 0,
                                          [=](int i) { return u64(scores[i]) << 32 | ~u32(i); });
    if (key >> 32 < NOTABLE * SCORE_LEVELS) return;
    describe(~u32(key), cells, patches, scores, table + number);
  }
}
