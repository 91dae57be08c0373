// The fits of _steps/fits.py that leave objects out, and the jumps of _steps/jumps.py that start
// them. The constants are theirs. The blocks' weights are always those in the grid's `Work`.
#pragma once
#include "fits.cuh"

constexpr int ROUNDS = 3, LEAST_SEAM_BLOCKS = 6;
constexpr float SEAM_ERRORS = 4;
enum Marks { KNOWN, RIMS, FIRST, SECOND, THIRD, AREA };

ROUTINE void anchor(Fit* fit, const double* values) {
  constexpr double ANCHOR_WEIGHT = 0.1;
  Work& work = *grid.work;
  const bool is_plane = fit->end - fit->first <= grid.layout.ends[1] - STEPS;
  if (is_plane || count_known(fit->weights) == count_known(work.weights)) return;
  double *anchors = work.spare[0], *weights = work.spare[1];
  for_each(grid.blocks(), [&](int block) {
    weights[block] = fit->weights[block];
    anchors[block] = weights[block] * values[block];
  });
  sum_nearby(anchors, work.spare[2]);
  sum_nearby(weights, work.spare[2]);
  for_each(grid.blocks(), [&](int block) {
    const double own = values[block], fitted = own - fit->errors[block];
    const double nearby = anchors[block] / (weights[block] + 1e-300);
    const bool left_out = !fit->weights[block];
    anchors[block] = left_out ? fmax(fmin(own, fitted), fmin(fmax(own, fitted), nearby)) : own;
    weights[block] = left_out ? ANCHOR_WEIGHT * work.weights[block] : fit->weights[block];
  });
  normal_equations(anchors, weights, fit->end);
  factorise(fit->first, fit->end, ridge_for(fit->weights));
  solve(fit, fit->first, fit->end);
  subtract_fit(fit, values, fit->errors);
}

// Writes the weights of the blocks that do not stand clear of a fit, and 0 for the others.
ROUTINE void without_outliers(const Fit* fit, double* kept) {
  constexpr float OUTLIER = 4;
  Work& work = *grid.work;
  double *errors = work.spare[0], *around = work.spare[1];
  const float limit = OUTLIER * inlier_spread(grid.pool([&](int block) {
                        errors[block] = fit->errors[block] * sqrtf(work.weights[block]);
                        return work.weights[block] > 0 ? errors[block] : not_a_number();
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
        return work.weights[block] > 0 && fabs(errors[block]) <= limit ? total / 3 : not_a_number();
      }));
  for_each(grid.blocks(), [&](int block) {
    const bool is_out =
        fabs(errors[block]) > limit || fabs(around[block]) > fmax(limit, other_limit);
    kept[block] = is_out ? 0 : work.weights[block];
  });
}

ROUTINE void refine(Fit* fit, const double* values, int rounds) {
  double* kept = grid.work->spare[2];
#pragma unroll 1
  for (int round = 0; round < rounds; ++round) {
    without_outliers(fit, kept);
    const int changes =
        sum_of<int>(grid.blocks(), [&](int i) { return kept[i] != fit->weights[i]; });
    if (!count_known(kept) || (round && !changes)) break;
    plain_fit(fit, values, kept);
    anchor(fit, values);
  }
}

// Fits the better half of the blocks that have these weights: by a plane twice, or else by a plane
// and then twice by a quadric.
ROUTINE void trim(Fit* fit, const double* values, const double* weights, bool plane) {
  const float middle =
      upper_median(grid.pool([&](int i) { return weights[i] > 0 ? values[i] : not_a_number(); }));
  for_each(grid.blocks(), [&](int block) { fit->errors[block] = values[block] - middle; });
#pragma unroll 1
  for (int round = 0; round < (plane ? 2 : 3); ++round) {
    const float typical = upper_median(grid.pool(
        [&](int block) { return weights[block] > 0 ? fabs(fit->errors[block]) : not_a_number(); }));
    for_each(grid.blocks(), [&](int block) {
      fit->weights[block] = fabsf(fit->errors[block]) <= 1.5f * typical ? weights[block] : 0;
    });
    stiffest(fit, values, plane || !round ? 2 : 3, false);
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
    return grid.work->weights[block] > 0 ? values[block] : not_a_number();
  }
};

// Writes the values less the quadrants' offsets to `level`.
ROUTINE void level_quadrants() {
  __shared__ float jumps[4];  // down on the left and the right, across at the top and the bottom
  Work& work = *grid.work;
  int significant = 0;
#pragma unroll 1
  for (int columns = 0; columns < 2 && min(grid.down(), grid.across()) >= LEAST_SEAM_BLOCKS;
       ++columns) {
    const Lines lines(work.values, columns);
    double* bends = work.spare[0];
    const float error =
        inlier_spread(pool_of(work.pool, (lines.count - 3) * lines.length, [&](int item) {
          const int line = item / lines.length, i = item % lines.length;
          const double outer = lines.at(line + 3, i) - lines.at(line, i);
          return bends[item] = 1.5 * (lines.at(line + 2, i) - lines.at(line + 1, i)) - outer / 2;
        }));
#pragma unroll 1
    for (int half = 0; half < 2; ++half) {
      const double* seam = bends + (lines.count / 2 - 2) * lines.length + half * lines.length / 2;
      const Pool pool = pool_of(work.pool, lines.length / 2, [&](int i) { return seam[i]; });
      const float jump = upper_median(pool), sign = (jump > 0) - (jump < 0);
      const int agreeing =
          sum_of<int>(pool.length, [&](int i) { return seam[i] * sign > fabsf(jump) / 4; });
      significant +=
          5 * agreeing > 4 * pool.count && fabsf(jump) * sqrtf(pool.count) > SEAM_ERRORS * error;
      once([&] { jumps[2 * columns + half] = jump; });
    }
  }
  for_each(grid.blocks(), [&](int block) {
    work.level[block] = work.values[block];
    if (significant < 2) return;
    const bool lower = block / grid.across() >= grid.down() / 2,
               right = block % grid.across() >= grid.across() / 2;
    const float misclosure = (jumps[0] + jumps[3] - jumps[2] - jumps[1]) / 4;
    work.level[block] -= lower   ? jumps[0] - misclosure + (right ? jumps[3] - misclosure : 0)
                         : right ? jumps[2] + misclosure
                                 : 0;
  });
}

DEVICE int mirrored(int i, int length) { return length - 1 - abs(length - 1 - abs(i)); }

ROUTINE void mark_rims() {
  constexpr float RIM_ERRORS = 3.5f;
  Work& work = *grid.work;
  const Mask rims = grid.marks(RIMS);
  rims.fill([](int) { return 0; });
#pragma unroll 1
  for (int columns = 0; columns < 2 && min(grid.down(), grid.across()) >= LEAST_SEAM_BLOCKS;
       ++columns) {
    const Lines lines(work.level, columns);
    const int count = lines.count - 2, length = lines.length;
    double *slopes = work.spare[0], *jumps = work.spare[1];
    const float typical = upper_median(pool_of(work.pool, count * length, [&](int item) {
      return slopes[item] = lines.at(item / length + 2, item % length) -
                            lines.at(item / length, item % length);
    }));
    const float limit =
        RIM_ERRORS * inlier_spread(pool_of(work.pool, count * length, [&](int item) {
          Few window(work.few);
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

// Fits the margin round a sharp object that fills much of the image, if there is one.
ROUTINE bool fit_margin(Fit* fit) {
  Work& work = *grid.work;
  const Mask known = grid.marks(KNOWN), edge = grid.marks(FIRST), margin = grid.marks(SECOND);
  const Mask spare = grid.marks(THIRD), near_rims = grid.marks(AREA);
  margin.fill([&](int y) { return ~known[y] & known.inside(0); });
  reach_edge(spare, margin);
  edge.fill([&](int y) {
    const u32 ends = y == 0 || y == edge.height - 1 ? FULL_WARP : 1 | 1u << (edge.width - 1);
    return known[y] &
           (ends | spare[y] << 1 | spare[y] >> 1 | spare.word(y - 1, 0) | spare.word(y + 1, 0));
  });
  for_each(grid.blocks(),
           [&](int i) { work.chosen[i] = grid.is_in(edge, i) ? work.weights[i] : 0; });
  trim(fit, work.values, work.chosen, true);
  const Pool steps = grid.pool([&](int block) {
    const bool both =
        block % grid.across() && work.weights[block] > 0 && work.weights[block - 1] > 0;
    return both ? work.values[block] - work.values[block - 1] : not_a_number();
  });
  const float middle = upper_median(steps);
  for_each(steps.length, [&](int i) { steps.values[i] -= middle; });
  const float limit = SEAM_ERRORS * inlier_spread(steps) * rsqrtf(2);
  grid.mark(margin, [&](int i) { return work.weights[i] > 0 && fabs(fit->errors[i]) <= limit; });
  widen(spare, margin, 1);
  widen(near_rims, grid.marks(RIMS), 1);
  const int beside = spare.count([&](int y) { return spare[y] &= known[y] & ~margin[y]; });
  const double share = double(count_of(margin)) / count_of(known);
  if (!(0.2 < share && share < 0.7) || !beside) return false;
  if (edge.count([&](int y) { return edge[y] & margin[y]; }) <= 0.65 * count_of(edge)) return false;
  if (spare.count([&](int y) { return spare[y] & near_rims[y]; }) <= 0.9 * beside) return false;
  for_each(grid.blocks(),
           [&](int i) { fit->weights[i] = grid.is_in(margin, i) ? work.weights[i] : 0; });
  stiffest(fit, work.values, 3, false);
  return true;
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
    return kept[block] > 0 ? fit->errors[block] * sqrtf(grid.work->weights[block]) : not_a_number();
  }));
}

ROUTINE void regain_edge(Fit* fit, Fit* whole) {
  constexpr float AS_CLOSE = 1.25f;
  Work& work = *grid.work;
  const int lost = sum_of<int>(grid.blocks(), [&](int block) {
    const int y = block / grid.across(), x = block % grid.across();
    const bool at_edge = !y || !x || y == grid.down() - 1 || x == grid.across() - 1;
    return at_edge && work.weights[block] > 0 && !fit->weights[block];
  });
  if (!lost || fit->end <= grid.layout.ends[2]) return;
  plain_fit(whole, work.values, work.weights);
  refine(whole, work.values, ROUNDS);
  if (count_known(whole->weights) <= count_known(fit->weights)) return;
  if (spread_where_kept(whole, fit->weights) > AS_CLOSE * spread_where_kept(fit, fit->weights))
    return;
  for_each(sizeof(Fit) / sizeof(u64), [&](int i) { ((u64*)fit)[i] = ((u64*)whole)[i]; });
}

// Fits the grid's values, which are 0 where they have no weight.
DEVICE void robust_fit(Fit* fit, Fit* spare) {
  constexpr double MANY_RIMS = 0.05;
  Work& work = *grid.work;
  grid.mark(grid.marks(KNOWN), [&](int block) { return work.weights[block] > 0; });
  level_quadrants();
  mark_rims();
  if (count_of(grid.marks(RIMS)) > MANY_RIMS * grid.blocks() && fit_margin(fit)) return;
  if (mark_outside()) {
    for_each(grid.blocks(), [&](int i) {
      work.chosen[i] = grid.is_in(grid.marks(AREA), i) ? work.weights[i] : 0;
    });
    plain_fit(fit, work.level, work.chosen);
    anchor(fit, work.level);
  } else {
    trim(fit, work.level, work.weights, false);
  }
  refine(fit, work.values, ROUNDS);
  regain_edge(fit, spare);
}
