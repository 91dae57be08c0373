// The surfaces and spreads of _adaptive/surface.py, whose constants these are.
#pragma once
#include "fits.cuh"

constexpr float MAX_LOG_RATIO = 3;
enum Which { LEVEL, SPREAD };

// One of an image's two surfaces, as a pass over the pixels reads it.
struct SurfaceView {
  const float *weights, *profiles;
  Axis rows;
  int factors, width, is_local;
  float least_log, scale;

  DEVICE SurfaceView(const Layout& layout, const Surface& surface, const float* lines, Which which)
      : weights(lines),
        profiles(lines + layout.rows.length * FACTORS + which * PROFILES * layout.columns.length),
        rows(layout.rows),
        factors(surface.factors),
        width(layout.columns.length),
        is_local(surface.is_local),
        least_log(surface.least_log),
        scale(surface.gain) {}

  DEVICE float at(int y, int x) const {
    const float *own = weights + y * FACTORS, *profile = profiles + x;
    float total = own[0] * profile[0] + profile[width];  // The second factor is 1.
#pragma unroll 1
    for (int factor = 2; factor < factors; ++factor) total += own[factor] * profile[factor * width];
    if (!is_local) return total;
    float part;
    profile += (FACTORS + rows.between(y, part)) * width;
    return total + profile[0] + part * (profile[width] - profile[0]);
  }

  // The reciprocal of a spread.
  DEVICE float gain(int y, int x) const {
    return scale * __expf(-fmin(fmax(at(y, x), least_log), MAX_LOG_RATIO));
  }
};

DEVICE SurfaceView view_of(const Grids& grids, int image, Which which) {
  return {grids.layout, grids.work[image].surfaces[which], grids.lines_of(image), which};
}
DEVICE SurfaceView view_of(Which which) {
  return {grid.layout, work().surfaces[which], grid.lines, which};
}

ROUTINE bool errors_are_smooth(const Fit* fit) {
  constexpr double MAX_CORRELATION = 0.4;
  double* errors = work().spare[0];
  const int count = grid.blocks(), across = grid.across();
  const double squares = sum_of<double>(count, [&](int block) {
    errors[block] = fit->errors[block] * sqrtf(fit->weights[block]);
    return errors[block] * errors[block];
  });
  const double products = sum_of<double>(count, [&](int block) {
    return errors[block] * ((block >= across ? errors[block - across] : 0) +
                            (block % across ? errors[block - 1] : 0));
  });
  return products > (MAX_CORRELATION + 2 * rsqrtf(count)) * (2 * squares + 1e-300);
}

ROUTINE void make_surface(Which which, const Fit* fit) {
  constexpr double MIN_WEIGHT = 0.05;
  Surface& surface = work().surfaces[which];
  const bool is_local = errors_are_smooth(fit);
  double *local = work().spare[0], *weights = work().spare[1];
  if (is_local) {
    for_each(grid.blocks(),
             [&](int i) { local[i] = (weights[i] = fit->weights[i]) * fit->errors[i]; });
    sum_nearby(local, work().spare[2]);
    sum_nearby(weights, work().spare[2]);
  }
  subtract_fit(fit, nullptr, surface.at_blocks);
  for_each(grid.blocks(), [&](int block) {
    local[block] = is_local ? local[block] / (weights[block] + MIN_WEIGHT) : 0;
    surface.at_blocks[block] = local[block] - surface.at_blocks[block];
  });
  const int factors = 1 + reduce<Greatest, int>(fit->end, 1, [](int term) {
                        return max(grid.layout.i[term], grid.layout.j[term]);
                      });
  once([&] { surface.factors = factors, surface.is_local = is_local; });
  const int width = grid.layout.columns.length;
  for_each(width, [&](int x) {
    float* profile = grid.lines + grid.layout.rows.length * FACTORS + which * PROFILES * width + x;
    for (int factor = 0; factor < factors; ++factor) profile[factor * width] = 0;
    grid.layout.columns.factors(x, factors, [&](int factor, double value) {
#pragma unroll 1
      for (int term = fit->first; term < fit->end; ++term) {
        if (grid.layout.j[term] == factor)
          profile[grid.layout.i[term] * width] += fit->coefficients[term] * value;
      }
    });
    float part;
    const double* pair = local + grid.layout.columns.between(x, part);
#pragma unroll 1
    for (int row = 0; is_local && row < max(2, grid.down()); ++row) {
      const double* own = pair + min(row, grid.down() - 1) * grid.across();
      profile[(FACTORS + row) * width] = own[0] + (part ? part * (own[1] - own[0]) : 0);
    }
  });
}

// Turns the grid's values from spreads into logarithms around 0, and returns the factor.
ROUTINE float take_logs() {
  constexpr double MIN_SPREAD = 1e-9;
  const float typical = upper_median(grid.pool([&](int block) {
    if (!(work().values[block] > 0)) work().weights[block] = 0;
    work().values[block] =
        work().weights[block] > 0 ? logf(fmax(work().values[block], MIN_SPREAD)) : 0;
    return work().weights[block] > 0 ? work().values[block] : not_a_number();
  }));
  for_each(grid.blocks(),
           [&](int i) { work().values[i] = clip(work().values[i] - typical, MAX_LOG_RATIO); });
  return expf(typical);
}

DEVICE void scale_spread(float factor, float least_log = -MAX_LOG_RATIO) {
  once([&] {
    work().surfaces[SPREAD].gain = 1 / factor;
    work().surfaces[SPREAD].least_log = least_log;
  });
}
