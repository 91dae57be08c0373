// The fits of _steps/fits.py that leave objects out, and the jumps of _steps/jumps.py that start
// them. The constants are theirs. The blocks' weights are always those in the grid's `Work`.
#pragma once
#include "fits.cuh"

constexpr int ROUNDS = 3, LEAST_SEAM_BLOCKS = 6;
constexpr float SEAM_ERRORS = 4;
enum Marks { KNOWN, RIMS, EDGE, AREA, FIRST, SECOND };  // The last two are spare.

// Sets `chosen` to the weights of the marked blocks, and to 0 elsewhere.
ROUTINE void choose(Marks marks) {
  for_each(grid.blocks(), [&](int block) {
    work().chosen[block] = grid.is_in(grid.marks(marks), block) ? work().weights[block] : 0;
  });
}

// Writes the values and the weights for an anchored fit to the first two spare arrays.
ROUTINE void place_anchors(const Fit* fit, const double* values) {
  constexpr double ANCHOR_WEIGHT = 0.1;
  for_each(grid.blocks(), [&](int block) {
    work().spare[1][block] = fit->weights[block];
    work().spare[0][block] = fit->weights[block] * values[block];
  });
  sum_nearby(work().spare[0], work().spare[2]);
  sum_nearby(work().spare[1], work().spare[2]);
  for_each(grid.blocks(), [&](int block) {
    double &anchor = work().spare[0][block], &weight = work().spare[1][block];
    const double nearby = anchor / (weight + 1e-300), own = values[block],
                 fitted = own - fit->errors[block];
    const bool left_out = !fit->weights[block];
    anchor = left_out ? fmax(fmin(own, fitted), fmin(fmax(own, fitted), nearby)) : own;
    weight = left_out ? ANCHOR_WEIGHT * work().weights[block] : fit->weights[block];
  });
}

DEVICE void anchor(Fit* fit, const double* values) {
  const bool is_plane = fit->end - fit->first <= grid.layout.ends[UP_TO_PLANES - 1] - STEPS;
  if (is_plane || fit->known == count_known(work().weights)) return;
  place_anchors(fit, values);
  normal_equations(work().spare[0], work().spare[1], fit->end);
  factorise(fit, fit->first, fit->end);
  solve(fit, fit->first, fit->end);
  subtract_fit(fit, values, fit->errors);
}

// Writes the weights of the blocks that do not stand clear of a fit, and 0 for the others.
ROUTINE void without_outliers(const Fit* fit, double* kept) {
  constexpr float OUTLIER = 4;
  double *errors = work().spare[0], *around = work().spare[1];
  const float limit = OUTLIER * inlier_spread(grid.pool([&](int block) {
                        errors[block] = fit->errors[block] * sqrtf(work().weights[block]);
                        return work().weights[block] > 0 ? errors[block] : not_a_number();
                      }));
  const float other_limit =
      OUTLIER * inlier_spread(grid.pool([&](int block) {
        const int y = block / grid.across(), x = block % grid.across();
        float total = 0;
#pragma unroll 1
        for (int row = max(y - 1, 0); row <= min(y + 1, grid.down() - 1); ++row) {
#pragma unroll 1
          for (int column = max(x - 1, 0); column <= min(x + 1, grid.across() - 1); ++column) {
            total += clip(errors[row * grid.across() + column], 0.75f * limit);
          }
        }
        around[block] = total / 3;
        return work().weights[block] > 0 && fabs(errors[block]) <= limit ? total / 3
                                                                         : not_a_number();
      }));
  for_each(grid.blocks(), [&](int block) {
    const bool is_out =
        fabs(errors[block]) > limit || fabs(around[block]) > fmax(limit, other_limit);
    kept[block] = is_out ? 0 : work().weights[block];
  });
}

// Gives a fit the weights that `without_outliers` wrote, and tells whether it should be fitted
// again.
ROUTINE bool take_weights(Fit* fit, bool even_if_same) {
  if (!count_known(work().spare[2])) return false;
  const int changes = sum_of<int>(grid.blocks(), [&](int block) {
    const double old = fit->weights[block];
    return (fit->weights[block] = work().spare[2][block]) != old;
  });
  return changes || even_if_same;
}

ROUTINE void refine(Fit* fit, const double* values, int rounds) {
#pragma unroll 1
  for (int round = 0; round < rounds; ++round) {
    without_outliers(fit, work().spare[2]);
    if (!take_weights(fit, round == 0)) break;
    stiffest(fit, values, DEGREES);
    anchor(fit, values);
  }
}

ROUTINE void start_from_median(Fit* fit, const double* values) {
  const float middle = upper_median(
      grid.pool([&](int i) { return work().chosen[i] > 0 ? values[i] : not_a_number(); }));
  for_each(grid.blocks(), [&](int block) { fit->errors[block] = values[block] - middle; });
}

ROUTINE void keep_better_half(Fit* fit) {
  const float typical = upper_median(grid.pool([&](int block) {
    return work().chosen[block] > 0 ? fabs(fit->errors[block]) : not_a_number();
  }));
  for_each(grid.blocks(), [&](int block) {
    fit->weights[block] = fabsf(fit->errors[block]) <= 1.5f * typical ? work().chosen[block] : 0;
  });
}

// Fits the better half of the chosen blocks: by a plane twice, or else by a plane and then twice by
// a quadric.
DEVICE void trim(Fit* fit, const double* values, bool plane) {
  start_from_median(fit, values);
#pragma unroll 1
  for (int round = 0; round < (plane ? 2 : 3); ++round) {
    keep_better_half(fit);
    stiffest(fit, values, plane || !round ? UP_TO_PLANES : UP_TO_QUADRICS);
  }
}

// The blocks' values as rows, or as columns. NaN marks those that have no weight.
struct Lines {
  const double* values;
  int count, length, apart, along;

  DEVICE Lines(const double* values, bool columns)
      : values(values),
        count(columns ? grid.across() : grid.down()),
        length(columns ? grid.down() : grid.across()),
        apart(columns ? 1 : grid.across()),
        along(columns ? grid.across() : 1) {}

  DEVICE double at(int line, int i) const {
    const int block = line * apart + i * along;
    return work().weights[block] > 0 ? values[block] : not_a_number();
  }
};

// Writes the values less the quadrants' offsets to `level`.
ROUTINE void level_quadrants() {
  __shared__ float jumps[4];  // down on the left and the right, across at the top and the bottom
  int significant = 0;
#pragma unroll 1
  for (int columns = 0; columns < 2 && min(grid.down(), grid.across()) >= LEAST_SEAM_BLOCKS;
       ++columns) {
    const Lines lines(work().values, columns);
    double* bends = work().spare[0];
    const float error =
        inlier_spread(pool_of(work().pool, (lines.count - 3) * lines.length, [&](int item) {
          const int line = item / lines.length, i = item % lines.length;
          const double outer = lines.at(line + 3, i) - lines.at(line, i);
          return bends[item] = 1.5 * (lines.at(line + 2, i) - lines.at(line + 1, i)) - outer / 2;
        }));
#pragma unroll 1
    for (int half = 0; half < 2; ++half) {
      const double* seam = bends + (lines.count / 2 - 2) * lines.length + half * lines.length / 2;
      const Pool pool = pool_of(work().pool, lines.length / 2, [&](int i) { return seam[i]; });
      const float jump = upper_median(pool), sign = (jump > 0) - (jump < 0);
      const int agreeing =
          sum_of<int>(pool.length, [&](int i) { return seam[i] * sign > fabsf(jump) / 4; });
      significant +=
          5 * agreeing > 4 * pool.count && fabsf(jump) * sqrtf(pool.count) > SEAM_ERRORS * error;
      once([&] { jumps[2 * columns + half] = jump; });
    }
  }
  for_each(grid.blocks(), [&](int block) {
    work().level[block] = work().values[block];
    if (significant < 2) return;
    const bool lower = block / grid.across() >= grid.down() / 2,
               right = block % grid.across() >= grid.across() / 2;
    const float misclosure = (jumps[0] + jumps[3] - jumps[2] - jumps[1]) / 4;
    work().level[block] -= lower   ? jumps[0] - misclosure + (right ? jumps[3] - misclosure : 0)
                           : right ? jumps[2] + misclosure
                                   : 0;
  });
}

DEVICE int mirrored(int i, int length) { return length - 1 - abs(length - 1 - abs(i)); }

ROUTINE void mark_rims() {
  constexpr float RIM_ERRORS = 3.5f;
  const Mask rims = grid.marks(RIMS);
  rims.fill([](int) { return 0; });
#pragma unroll 1
  for (int columns = 0; columns < 2 && min(grid.down(), grid.across()) >= LEAST_SEAM_BLOCKS;
       ++columns) {
    const Lines lines(work().level, columns);
    const int count = lines.count - 2, length = lines.length;
    double *slopes = work().spare[0], *jumps = work().spare[1];
    const float typical = upper_median(pool_of(work().pool, count * length, [&](int item) {
      return slopes[item] = lines.at(item / length + 2, item % length) -
                            lines.at(item / length, item % length);
    }));
    const float limit =
        RIM_ERRORS * inlier_spread(pool_of(work().pool, count * length, [&](int item) {
          Few window(work().few);
#pragma unroll 1
          for (int line = item / length - 3, last = line + 6; line <= last; ++line) {
#pragma unroll 1
            for (int i = item % length - 1, end = i + 3; i < end; ++i) {
              const float slope = slopes[mirrored(line, count) * length + mirrored(i, length)];
              window.add(slope == slope ? slope : typical);
            }
          }
          return jumps[item] = slopes[item] - window.median();
        }));
    rims.fill_where([&](int) { return rims.inside(0); },
                    [&](int y, int x) {
                      const int line = min(max((columns ? x : y) - 1, 0), count - 1);
                      return rims.at(y, x) ||
                             fabs(jumps[line * length + (columns ? y : x)]) > limit;
                    });
  }
}

// Chooses the weights of the outermost of the known blocks.
ROUTINE void choose_edge() {
  const Mask known = grid.marks(KNOWN), edge = grid.marks(EDGE), outside = grid.marks(SECOND);
  edge.fill([&](int y) { return ~known[y] & known.inside(0); });
  reach_edge(outside, edge);
  edge.fill([&](int y) {
    const u32 ends = y == 0 || y == edge.height - 1 ? FULL_WARP : 1 | 1u << (edge.width - 1);
    const u32 above_or_below = outside.word(y - 1, 0) | outside.word(y + 1, 0);
    return known[y] & (ends | outside[y] << 1 | outside[y] >> 1 | above_or_below);
  });
  choose(EDGE);
}

// Marks as the AREA the blocks that lie on a fit's plane.
ROUTINE void mark_margin(const Fit* fit) {
  const Pool steps = grid.pool([&](int block) {
    const bool both =
        block % grid.across() && work().weights[block] > 0 && work().weights[block - 1] > 0;
    return both ? work().values[block] - work().values[block - 1] : not_a_number();
  });
  const float middle = upper_median(steps);
  for_each(steps.length, [&](int i) { steps.values[i] -= middle; });
  const float limit = SEAM_ERRORS * inlier_spread(steps) * rsqrtf(2);
  grid.mark(grid.marks(AREA),
            [&](int i) { return work().weights[i] > 0 && fabs(fit->errors[i]) <= limit; });
}

// Tells whether those blocks lie round a sharp object that fills much of the image.
ROUTINE bool surrounds_an_object() {
  constexpr double LEAST_SHARE = 0.2, MOST_SHARE = 0.7, MOST_OF_EDGE = 0.65, MOSTLY_SHARP = 0.9;
  widen(grid.marks(FIRST), grid.marks(AREA), 1);
  widen(grid.marks(SECOND), grid.marks(RIMS), 1);
  const auto& marks = work().marks;
  const Mask any = grid.marks(KNOWN);
  const int known = count_of(any), margin = count_of(grid.marks(AREA));
  if (!(LEAST_SHARE * known < margin && margin < MOST_SHARE * known)) return false;
  const int on_edge = any.count([&](int y) { return marks[EDGE][y] & marks[AREA][y]; });
  if (on_edge <= MOST_OF_EDGE * count_of(grid.marks(EDGE))) return false;
  const auto beside = [&](int y) { return marks[FIRST][y] & marks[KNOWN][y] & ~marks[AREA][y]; };
  const int sharp = any.count([&](int y) { return beside(y) & marks[SECOND][y]; });
  return sharp > MOSTLY_SHARP * any.count(beside);
}

// Marks the largest area that no rim divides, and tells whether rims enclose another.
ROUTINE bool mark_outside() {
  constexpr double LEAST_ENCLOSED = 0.02;
  const Mask known = grid.marks(KNOWN), waiting = grid.marks(FIRST), area = grid.marks(SECOND);
  waiting.fill([&](int y) { return ~grid.marks(RIMS)[y] & waiting.inside(0); });
  int total = 0, most = 0;
  while (true) {
    const int top = -reduce<Greatest, int>(waiting.height, -BLOCKS,
                                           [&](int y) { return waiting[y] ? -y : -BLOCKS; });
    if (top == BLOCKS) break;
    area.fill([&](int y) { return y == top ? waiting[y] & -waiting[y] : 0; });
    flood(area, waiting.words);
    const int size = area.count([&](int y) { return area[y] & known[y]; });
    waiting.fill([&](int y) {
      if (size > most) grid.marks(AREA)[y] = area[y];
      return waiting[y] & ~area[y];
    });
    total += size;
    most = max(most, size);
  }
  const int all = count_of(known);
  return all && total - most >= LEAST_ENCLOSED * all && 4 * most >= all;
}

ROUTINE float spread_where_kept(const Fit* fit, const double* kept) {
  return inlier_spread(grid.pool([&](int block) {
    return kept[block] > 0 ? fit->errors[block] * sqrtf(work().weights[block]) : not_a_number();
  }));
}

DEVICE void regain_edge(Fit* fit, Fit* whole) {
  constexpr float AS_CLOSE = 1.25f;
  const int lost = sum_of<int>(grid.blocks(), [&](int block) {
    const int y = block / grid.across(), x = block % grid.across();
    const bool at_edge = !y || !x || y == grid.down() - 1 || x == grid.across() - 1;
    return at_edge && work().weights[block] > 0 && !fit->weights[block];
  });
  if (!lost || fit->end <= grid.layout.ends[UP_TO_QUADRICS - 1]) return;
  plain_fit(whole, work().values, work().weights);
  refine(whole, work().values, ROUNDS);
  if (count_known(whole->weights) <= count_known(fit->weights)) return;
  if (spread_where_kept(whole, fit->weights) > AS_CLOSE * spread_where_kept(fit, fit->weights))
    return;
  for_each(sizeof(Fit) / sizeof(u64), [&](int i) { ((u64*)fit)[i] = ((u64*)whole)[i]; });
}

// Fits the grid's values, which are 0 where they have no weight.
DEVICE void robust_fit(Fit* fit, Fit* spare) {
  constexpr double MANY_RIMS = 0.05;
  grid.mark(grid.marks(KNOWN), [&](int block) { return work().weights[block] > 0; });
  level_quadrants();
  mark_rims();
  if (count_of(grid.marks(RIMS)) > MANY_RIMS * grid.blocks()) {
    choose_edge();
    trim(fit, work().values, true);
    mark_margin(fit);
    if (surrounds_an_object()) {
      choose(AREA);
      return plain_fit(fit, work().values, work().chosen, UP_TO_QUADRICS);
    }
  }
  if (mark_outside()) {
    choose(AREA);
    plain_fit(fit, work().level, work().chosen);
    anchor(fit, work().level);
  } else {
    choose(KNOWN);
    trim(fit, work().level, false);
  }
  refine(fit, work().values, ROUNDS);
  regain_edge(fit, spare);
}
