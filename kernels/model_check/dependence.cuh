// The scores of _model_check/tiles.py and the diagnostics of _model_check/dependence.py.
#pragma once
#include "sample.cuh"

constexpr float Z_LIMIT = PY(_model_check.dependence.Z_LIMIT);
constexpr int MIN_TILES = PY(_model_check.dependence.MIN_TILES);
constexpr u64 FIRST_COLUMN = 0x0101010101010101ull;

// A bit for each of a tile's pixels. A pixel's score is the number of cuts that it has passed.
struct Planes {
  u64 passed[4], usable;

  // The sum of the scores of some pixels.
  DEVICE int total(u64 pixels) const {
    int sum = 0;
    for (int cut = 0; cut < 4; ++cut) sum += __popcll(passed[cut] & pixels);
    return sum;
  }

  // Half the mean square of the differences at a lag down or across, and their number.
  DEVICE float2 at_lag(bool down, int lag) const {
    const int shift = down ? SIDE * lag : lag;
    const u64 both = usable & usable >> shift & (down ? ~0ull : FIRST_COLUMN * (0xff >> lag));
    u64 differs[4];
    int squares = 0;
#pragma unroll
    for (int cut = 0; cut < 4; ++cut) {  // The planes are nested, so a pair's differences agree.
      differs[cut] = (passed[cut] ^ passed[cut] >> shift) & both;
      squares += __popcll(differs[cut]);
#pragma unroll
      for (int lower = 0; lower < cut; ++lower) {
        squares += 2 * __popcll(differs[cut] & differs[lower]);
      }
    }
    const float pairs = max(1, __popcll(both));
    return {squares / (2 * pairs), pairs};
  }
};

// One image's tiles. Its arrays lie in global memory that only this block touches.
struct Tiles {
  int down, across, all;
  const Planes* planes;
  float* arrays;
  float typical_variance;

  DEVICE float* count() const { return arrays; }
  DEVICE float* mean() const { return arrays + all; }
  DEVICE float* variance() const { return arrays + 2 * all; }
  DEVICE float* spare(int number) const { return arrays + (3 + number) * all; }

  DEVICE void summarise() {
    for_each(all, [&](int tile) {
      const Planes& own = planes[tile];
      const int usable = __popcll(own.usable), total = own.total(~0ull);
      int squares = 0;
      for (int cut = 0; cut < 4; ++cut) squares += (2 * cut + 1) * __popcll(own.passed[cut]);
      const bool enough = usable >= PY(_model_check.tiles.MIN_USABLE);
      count()[tile] = enough ? usable : 0;
      mean()[tile] = float(total) / max(usable, 1);
      variance()[tile] =
          enough ? float(squares * usable - total * total) / usable / (usable - 1) : 0;
    });
    const float varied = sum_of(all, [&](int tile) { return variance()[tile] > 0; });
    const float total = sum_of(all, [&](int tile) { return variance()[tile]; });
    once([&] { typical_variance = varied > 0 ? total / varied : 1; });
  }

  // From a tile to the one `lag` further down or across, in standard errors. NaN if not known.
  DEVICE float step(int tile, bool downwards, int lag) const {
    if (downwards ? tile / across + lag >= down : tile % across + lag >= across) {
      return not_a_number();
    }
    const int other = tile + lag * (downwards ? across : 1);
    if (!count()[tile] || !count()[other]) return not_a_number();
    const float error = typical_variance * (1 / count()[tile] + 1 / count()[other]);
    return (mean()[other] - mean()[tile]) * rsqrtf(error);
  }
};

DEVICE void correlation(const Tiles& tiles, float* diagnostics) {
  constexpr float EDGE_TILE = PY(_model_check.dependence.EDGE_TILE);
  constexpr float STRONG = PY(_model_check.dependence.STRONG);
  constexpr float FAINT_EDGES = PY(_model_check.dependence.FAINT_EDGES);
  constexpr float ONE_PAIR = PY(_model_check.dependence.ONE_PAIR);
  constexpr float MIN_CORRELATION = PY(_model_check.dependence.MIN_CORRELATION);
  constexpr float MIN_ALTERNATION = PY(_model_check.dependence.MIN_ALTERNATION);
  const float* variance = tiles.variance();
  float *own = tiles.spare(0), *excess = tiles.spare(1), *squares = tiles.spare(2);
  float excesses = 0, least_excess = infinity(), square_errors = 0, most_typical = -infinity();
#pragma unroll 1
  for (int down = 0; down < 2; ++down) {
    for_each(tiles.all, [&](int tile) {
      const float near = tiles.planes[tile].at_lag(down, 1).x;
      own[tile] = variance[tile] > 0 ? 1 - near / variance[tile] : not_a_number();
    });
    const float typical = median(own, tiles.all, 0.0f);
    const float kept_variance = sum_of(tiles.all, [&](int tile) {
      const float2 near = tiles.planes[tile].at_lag(down, 1);
      const float2 far = tiles.planes[tile].at_lag(down, 2);
      const bool kept = fabsf(own[tile] - typical) < EDGE_TILE * rsqrtf(near.y);
      excess[tile] = kept ? far.x - near.x : 0;
      squares[tile] = kept ? variance[tile] * variance[tile] * (1 / near.y + 1 / far.y) : 0;
      return kept ? variance[tile] : 0;
    });
    const float total = fmax(kept_variance, 1e-6f);
    const float here = sum_of(tiles.all, [&](int tile) { return excess[tile]; }) / total;
    const float error =
        sqrtf(sum_of(tiles.all, [&](int tile) { return squares[tile]; })) + ONE_PAIR;
    excesses += here;
    least_excess = fmin(least_excess, here);
    square_errors += error * error / (total * total);
    most_typical = fmax(most_typical, typical);
  }
  const float varied = sum_of(tiles.all, [&](int tile) { return variance[tile] > 0; });
  if (threadIdx.x || varied < MIN_TILES) return;
  const float error = sqrtf(square_errors) / 2;
  const float limit = fmax(FAINT_EDGES + Z_LIMIT * error, MIN_CORRELATION);
  diagnostics[SMEARED] = fmax(excesses / 2 / limit, most_typical / (STRONG + rsqrtf(varied + 1)));
  diagnostics[ALTERNATING] = -least_excess / (MIN_ALTERNATION + Z_LIMIT * sqrtf(2) * error);
}

// The steps that are not known are NaN.
DEVICE float overdispersion(const float* steps, int count) {
  constexpr float CORRELATED_STEPS = PY(_model_check.dependence.CORRELATED_STEPS);
  constexpr float MIN_EXCESS = PY(_model_check.dependence.MIN_EXCESS);
  constexpr float CLIP = PY(_model_check.dependence.CLIP);
  constexpr float CLIPPED_MEAN = PY(_model_check.dependence.CLIPPED_MEAN);
  constexpr float CLIPPED_SPREAD = PY(_model_check.dependence.CLIPPED_SPREAD);
  const int known = max(1, count_numbers(steps, count));
  const float squares = sum_of(count, [&](int i) {
    return steps[i] == steps[i] ? fmin(steps[i] * steps[i], CLIP * CLIP) : 0;
  });
  return (squares / known - CLIPPED_MEAN) /
         (CORRELATED_STEPS * Z_LIMIT * CLIPPED_SPREAD * rsqrtf(known) + MIN_EXCESS);
}

DEVICE float bands(const Tiles& tiles) {
  constexpr int MIN_ROWS = PY(_model_check.dependence.MIN_ROWS);
  constexpr int MIN_ROW_LENGTH = PY(_model_check.dependence.MIN_ROW_LENGTH);
  if (min(tiles.down, tiles.across) * SIDE < MIN_ROWS) return 0;
  float *steps = tiles.spare(0), strength = 0;
#pragma unroll 1
  for (int rows = 0; rows < 2; ++rows) {
    const auto total_and_count = [&](int line) {
      const u64 pixels = rows ? 0xffull << line % SIDE * SIDE : FIRST_COLUMN << line % SIDE;
      const Planes* tile = tiles.planes + line / SIDE * (rows ? tiles.across : 1);
      float2 sums = {0, 0};
#pragma unroll 1
      for (int i = rows ? tiles.across : tiles.down; i--; tile += rows ? 1 : tiles.across) {
        sums.x += tile->total(pixels);
        sums.y += __popcll(tile->usable & pixels);
      }
      return sums;
    };
    const int count = (rows ? tiles.down : tiles.across) * SIDE - 1;
    for_each(count, [&](int line) {
      const float2 here = total_and_count(line), next = total_and_count(line + 1);
      const float error = tiles.typical_variance * (1 / here.y + 1 / next.y);
      const bool known = fmin(here.y, next.y) >= MIN_ROW_LENGTH / 2;
      steps[line] = known ? (next.x / next.y - here.x / here.y) * rsqrtf(error) : not_a_number();
    });
    strength = fmax(strength, overdispersion(steps, count));
  }
  return strength;
}

DEVICE float blotches(const Tiles& tiles) {
  constexpr float RAGGED_OBJECTS = PY(_model_check.dependence.RAGGED_OBJECTS);
  float* steps = tiles.spare(0);
  for_each(2 * tiles.all, [&](int i) { steps[i] = tiles.step(i / 2, i % 2, 1); });
  return overdispersion(steps, 2 * tiles.all) / RAGGED_OBJECTS;
}
