// From order statistics to thresholds, and from cluster sizes to verdicts. A thread owns an image,
// and touches no other's results. _exact/size_channel.py and _inference/verdicts.py define both.
#include "../common/pixels.cuh"

// `all` accepts every value but NaN.
KERNEL own_thresholds(const Bits* values, const i64* beyond, const i64* reached, const i64* usable,
                      double share, int dark, Rule all, int images, Bits* thresholds, i64* black) {
  constexpr int SURPLUS_HARM = PY(_exact.size_channel.SURPLUS_HARM);
  const int image = blockIdx.x * THREADS + threadIdx.x;
  if (image >= images) return;
  const i64 wanted = max(1ll, i64(__dadd_rn(__dmul_rn(share, double(usable[image])), 0.5)));
  const bool strict =
      beyond[image] && SURPLUS_HARM * (reached[image] - wanted) > wanted - beyond[image];
  const Bits value = values[image];
  const int step = !dark ? 1 : all.fold && !value ? -2 : -1;  // Below 0.0 lies -0.0, its equal.
  thresholds[image] = strict ? all.bits_at(all.offset(value) + step) : value;
  black[image] = strict ? beyond[image] : reached[image];
}

// A detector's null tables, as `PackedTables` lays them out.
struct Tables {
  const int* bounds;  // Table t has the steps from bounds[t] up to bounds[t + 1].
  const int* sizes;   // the least size of each step
  const double* p_values;
  const int* levels;   // rising black counts, or null where channel c has table c
  const int* chosen;   // each level's table
  const double* gain;  // each level's factor for sizes
  i64 level_count, sites, aim;
};

struct Measured {
  const int* sizes;           // [channel][image]
  const i64 *black, *usable;  // likewise, or null
};

struct Verdicts {
  int* sizes;  // [channel][image]
  double* p_values;
  int* size;  // [image]
  double* p_value;
  bool *detected, *blind;
};

// Returns the first index from `low` up to `high` whose value is above `value`, or else `high`.
DEVICE int first_above(const int* values, int low, int high, i64 value) {
  while (low < high) {
    const int middle = (low + high) / 2;
    if (values[middle] > value) {
      high = middle;
    } else {
      low = middle + 1;
    }
  }
  return low;
}

DEVICE int level_of(const Tables& tables, double share, i64 black, i64 usable) {
  const bool as_aimed = tables.aim && black == i64(__dadd_rn(__dmul_rn(share, usable), 0.5));
  const i64 count = as_aimed ? tables.aim : (black * tables.sites + usable - 1) / usable;
  return first_above(tables.levels, 0, tables.level_count - 1, count - 1);
}

// A `min_size` of 0 lets alpha decide, and a `share` of 0 stands for a fixed threshold.
KERNEL judge(Measured measured, Tables tables, double share, double alpha, i64 min_size,
             int channels, int images, Verdicts out) {
  const int image = blockIdx.x * THREADS + threadIdx.x;
  if (image >= images) return;
  int best_size = -1;
  double best_p = 2;
  bool blind = false;
  for (int channel = 0; channel < channels; ++channel) {
    const i64 at = i64(channel) * images + image;
    const i64 black = measured.black ? measured.black[at] : 0;
    const bool all_alike = measured.black && black == measured.usable[at];
    const int size = all_alike && share > 0 ? 0 : measured.sizes[at];
    blind |= all_alike && share == 0 && black > 0;
    double p = 1;
    if (!tables.levels || (black && !all_alike)) {
      const int level = tables.levels ? level_of(tables, share, black, measured.usable[at]) : 0;
      const int table = tables.levels ? tables.chosen[level] : channel;
      const i64 scaled = tables.levels ? i64(size * tables.gain[level]) : size;
      const int end = tables.bounds[table + 1];
      p = tables.p_values[first_above(tables.sizes, tables.bounds[table], end, scaled) - 1];
      blind |= tables.levels && tables.p_values[end - 1] > alpha;
    }
    out.sizes[at] = size;
    out.p_values[at] = p;
    if (min_size || p == best_p ? size > best_size : p < best_p) {
      best_size = size;
      best_p = p;
    }
  }
  out.size[image] = best_size;
  out.p_value[image] = best_p;
  out.detected[image] = min_size ? best_size >= min_size : best_p <= alpha;
  out.blind[image] = blind;
}
