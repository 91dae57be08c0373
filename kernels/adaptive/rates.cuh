// The null tables of _adaptive/mass_nulls.py, whose constants these are.
#pragma once
#include "../common/basics.cuh"

constexpr int MAX_CHANNELS = 6;
constexpr double MASS_UNIT = 0x1p-20;  // Masses are whole numbers of these, so they add exactly.

// Returns how many of some rising values are at most `value`.
DEVICE int count_up_to(const double* values, int length, double value) {
  int low = 0;
  while (low < length) {
    const int middle = (low + length) / 2;
    values[middle] > value ? length = middle : low = middle + 1;
  }
  return low;
}

struct RateTable {
  const double *roots, *log_rates;  // The roots are those of the masses.
  i64 length;
  double tail_slope, share;

  // `places` is the field's area times its roughness.
  DEVICE double log_expected(double mass, double places) const {
    constexpr double NO_CLUSTER = 20;
    if (!(mass > 0)) return NO_CLUSTER;
    const double root = sqrt(mass);
    const int above = count_up_to(roots, length, root), row = max(above - 1, 0);
    const double slope = above == length ? tail_slope
                         : above ? (log_rates[above] - log_rates[row]) / (roots[above] - roots[row])
                                 : 0;
    return log10f(fmax(places / share, 1e-3)) + log_rates[row] + slope * (root - roots[row]);
  }
};
