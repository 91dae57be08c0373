// The diagnostics of _model_check/levels.py.
#pragma once
#include "dependence.cuh"

constexpr float APART = PY(_model_check.levels.APART);
constexpr double RIDGE = PY(_model_check.levels.RIDGE);
constexpr int ROUNDS = PY(_model_check.levels.ROUNDS);
constexpr int MAX_TERMS = 6;

// An image's commonest level, and how its tiles stand to it. It takes all the tiles' spare arrays.
struct Level {
  const Tiles& tiles;
  float total_weight;

  DEVICE float* offsets() const { return tiles.spare(0); }
  DEVICE float* weights() const { return tiles.spare(1); }
  DEVICE float* background() const { return tiles.spare(2); }  // its weights, and 0 elsewhere
  DEVICE float* nearby_weights() const { return tiles.spare(3); }
  DEVICE float* fit() const { return tiles.spare(4); }
  DEVICE float* spare() const { return tiles.spare(5); }
  DEVICE float* terms() const { return tiles.spare(6); }

  // The sum of term(tile) over a tile and its eight neighbours.
  template <class Term>
  DEVICE float around(int tile, Term term) const {
    const int y = tile / tiles.across, x = tile % tiles.across;
    float sum = 0;
#pragma unroll 1
    for (int row = max(y - 1, 0); row <= min(y + 1, tiles.down - 1); ++row) {
#pragma unroll 1
      for (int column = max(x - 1, 0); column <= min(x + 1, tiles.across - 1); ++column) {
        sum += term(row * tiles.across + column);
      }
    }
    return sum;
  }

  DEVICE Level(const Tiles& tiles, float noisier) : tiles(tiles) {
    const int all = tiles.all;
    float *means = offsets(), *nearby = spare();
    for_each(all, [&](int tile) {
      means[tile] = tiles.mean()[tile] * rsqrtf(tiles.typical_variance);
      weights()[tile] = tiles.count()[tile] / noisier;
    });
    total_weight = sum_of(all, [&](int tile) {
      nearby_weights()[tile] = fmax(around(tile, [&](int i) { return weights()[i]; }), 1e-6f);
      const float sum = around(tile, [&](int i) { return means[i] * weights()[i]; });
      nearby[tile] = weights()[tile] > 0 ? sum / nearby_weights()[tile] : not_a_number();
      return weights()[tile];
    });
    float level = median(nearby, all, 0.0f);
#pragma unroll 1
    for (int round = 0; round < ROUNDS; ++round) {
      const float kept = sum_of(all, [&](int tile) {
        const bool near = fabsf(nearby[tile] - level) <= APART * rsqrtf(nearby_weights()[tile]);
        return background()[tile] = near ? weights()[tile] : 0;
      });
      const float pull = sum_of(all, [&](int i) { return background()[i] * (means[i] - level); });
      level += pull / fmax(kept, 1e-6f);
    }
    for_each(all, [&](int tile) { offsets()[tile] -= level; });
  }

  // How far a tile and its neighbours stand from 0, or from the fit, in standard errors.
  DEVICE float significance(int tile, bool from_fit) const {
    const auto term = [&](int i) {
      return (offsets()[i] - (from_fit ? fit()[i] : 0)) * weights()[i];
    };
    return around(tile, term) * rsqrtf(nearby_weights()[tile]);
  }

  template <class Term>
  DEVICE float share(Term term) const {
    const float sum = sum_of(tiles.all, [&](int tile) { return weights()[tile] * term(tile); });
    return sum / fmax(total_weight, 1e-6f);
  }

  DEVICE void fit_to(const float* values, const float* own_weights, int used) const {
    least_squares<MAX_TERMS>(terms(), used, own_weights, values, tiles.all, RIDGE, fit());
  }
};

ROUTINE float unevenness(Level level) {
  constexpr float CURVED_CHI_SQUARE = PY(_model_check.levels.CURVED_CHI_SQUARE);
  constexpr float NEARLY_ALL = PY(_model_check.levels.NEARLY_ALL);
  constexpr float CLEARLY_MORE = PY(_model_check.levels.CLEARLY_MORE);
  constexpr float MAX_OBJECT = PY(_model_check.levels.MAX_OBJECT);
  constexpr float MAX_WITH_RIM = PY(_model_check.levels.MAX_WITH_RIM);
  const int all = level.tiles.all, across = level.tiles.across;
  const float *offsets = level.offsets(), *fit = level.fit();
  for_each(all, [&](int tile) {
    const float y = 2.0f * (tile / across) / max(1, level.tiles.down - 1) - 1;
    const float x = 2.0f * (tile % across) / max(1, across - 1) - 1;
    const float terms[MAX_TERMS] = {1, x, y, x * x, x * y, y * y};
#pragma unroll
    for (int term = 0; term < MAX_TERMS; ++term) level.terms()[term * all + tile] = terms[term];
  });
  level.fit_to(offsets, level.background(), MAX_TERMS);
  const float gentle = sum_of(all, [&](int i) { return level.background()[i] * fit[i] * fit[i]; });
  level.fit_to(offsets, level.weights(), MAX_TERMS);
  const float on_surface =
      level.share([&](int tile) { return fabsf(level.significance(tile, true)) <= APART; });
  const float at_level = level.share([&](int tile) { return level.background()[tile] > 0; });
  const float off_level = level.share([&](int tile) { return level.background()[tile] == 0; });
  const float apart = level.share([&](int tile) {
    return offsets[tile] * offsets[tile] * level.weights()[tile] > APART * APART;
  });
  const float steep = on_surface > NEARLY_ALL ? on_surface - at_level : 0, patch = 9.0f / all;
  return fmax(fmax(gentle / CURVED_CHI_SQUARE, steep / (CLEARLY_MORE + patch)),
              fmax(apart / MAX_OBJECT, off_level / (MAX_WITH_RIM + patch)));
}

DEVICE float opposite_region(const Level& level, bool dark) {
  constexpr float PLAIN = PY(_model_check.levels.PLAIN);
  constexpr float OBJECTS_MAKE_UP = PY(_model_check.levels.OBJECTS_MAKE_UP);
  constexpr float MIN_SHIFT = PY(_model_check.levels.MIN_SHIFT);
  const float sign = dark ? -1 : 1;
  float* significance = level.spare();
  const float plain = max_of(level.tiles.all, [&](int tile) {
    return -(significance[tile] = sign * level.significance(tile, false));
  });
  // What stands against the polarity counts in full.
  const float shift = level.share([&](int tile) {
    const float part = significance[tile] < -APART  ? 1
                       : significance[tile] > APART ? OBJECTS_MAKE_UP
                                                    : 0;
    return -sign * level.offsets()[tile] * part;
  });
  return fmin(plain / PLAIN, shift / MIN_SHIFT);
}

// A thread takes one line of steps at a time, from one edge to the middle.
DEVICE float straight_step(const Tiles& tiles) {
  constexpr float STEP_Z_LIMIT = PY(_model_check.levels.STEP_Z_LIMIT);
  constexpr int MIN_HALF = PY(_model_check.levels.MIN_HALF);
  const float strongest = max_of(2 * (tiles.down + tiles.across), [&](int i) {
    const bool backwards = i % 2, downwards = i / 2 < tiles.down;
    const int line = i / 2 - (downwards ? 0 : tiles.down);
    const int length = downwards ? tiles.across : tiles.down, half = length / 2;
    if (half < MIN_HALF) return 0.0f;
    const auto mean_step = [&](int first, int last) {
      float sum = 0;
#pragma unroll 1
      for (int inwards = first; inwards < last; ++inwards) {
        const int along = backwards ? length - 1 - inwards : inwards;
        const int tile = downwards ? line * tiles.across + along : along * tiles.across + line;
        const float step = tiles.step(tile, downwards, 2);
        sum += step == step ? step : 0;
      }
      return sum / (last - first);
    };
    const int second = half / 3, third = 2 * half / 3;
    float a = mean_step(0, second), b = mean_step(second, third), c = mean_step(third, half);
    const float sign = (a + b + c > 0) - (a + b + c < 0);
    a *= sign, b *= sign, c *= sign;
    const float outermost = sign * mean_step(0, 2);
    if (!(fmin(fmin(a, b), fmin(c, outermost)) > fmax(a, fmax(b, c)) / 2)) return 0.0f;
    return fmin(a * sqrtf(second), fmin(b * sqrtf(third - second), c * sqrtf(half - third)));
  });
  return fmax(strongest, 0.0f) / STEP_Z_LIMIT;
}

ROUTINE float share_of_pattern(Level level, const float* pattern) {
  const int all = level.tiles.all;
  const float *offsets = level.offsets(), *weights = level.weights();
  float* kept = level.spare();
  for_each(all, [&](int tile) {
    level.terms()[tile] = 1;
    level.terms()[all + tile] = pattern[tile];
    const float reach = APART * rsqrtf(fmax(weights[tile], 1e-6f));
    kept[tile] = fmin(fmax(offsets[tile], -reach), reach);
  });
#pragma unroll 1
  for (int round = 0; round < ROUNDS; ++round) {  // At first `kept` holds clipped offsets.
    level.fit_to(round ? offsets : kept, round ? kept : weights, 2);
    for_each(all, [&](int tile) {
      kept[tile] = fabsf(level.significance(tile, true)) <= APART ? weights[tile] : 0;
    });
  }
  const float total = fmax(sum_of(all, [&](int tile) { return kept[tile]; }), 1e-6f);
  const float centre = sum_of(all, [&](int tile) { return kept[tile] * pattern[tile]; }) / total;
  const auto centred = [&](int tile) { return pattern[tile] - centre; };
  const float squares = sum_of(all, [&](int i) { return kept[i] * centred(i) * centred(i); });
  const float pull = sum_of(all, [&](int i) { return kept[i] * centred(i) * offsets[i]; });
  return pull * rsqrtf(fmax(squares, 1e-6f));
}
