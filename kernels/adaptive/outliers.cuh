// The fits of _adaptive/fits.py that leave objects out, whose constants these are. The blocks'
// weights are always those in the grid's `Work`.
#pragma once
#include "fits.cuh"
#include "jumps.cuh"

constexpr int ROUNDS = 3;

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
