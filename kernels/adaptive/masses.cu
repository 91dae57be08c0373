// The heaviest clusters of all fields and both polarities, and the verdicts of verdicts.py.
//
// A pixel is bright, dark or neither, so one union-find serves both polarities. Its nodes are the
// fields' pixels, and only black ones are ever touched. Masses are whole numbers, so their sums do
// not depend on the order of the atomics. Launches: find_runs, join_runs, weigh_runs, judge.
#include "../labelling/union_find.cuh"
#include "work.cuh"

constexpr int STRETCH = PY(_adaptive.plan.STRETCH);  // nodes for each block. A field starts at one.
constexpr float MASS_UNIT = 1.0f / 65536;            // in σ
constexpr float MAX_RUN_MASS = 1e12f;                // in those units, so that no sum overflows

// The field that a block works on.
struct Field {
  int level, width, first, count;
  const float* values;
  float threshold;
  int *parents, *sizes;
  u64* masses;

  DEVICE Field(const Launch& launch) : level(0) {
    const Image image = launch.image();
    const Plan& plan = *image.plan;
    first = launch.part() * STRETCH;
    while (level + 1 < plan.level_count && plan.levels[level + 1].first_node <= first) ++level;
    const Level& own = plan.levels[level];
    width = own.width, first -= own.first_node, count = int(own.height) * width;
    threshold = own.threshold * image.record().fields[level].sigma;
    values = image.own(plan.fields) + own.first_node,
    masses = image.own(plan.masses) + own.first_node;
    parents = image.own(plan.parents) + own.first_node,
    sizes = image.own(plan.sizes) + own.first_node;
  }

  DEVICE int side_of(int node) const {
    return (values[node] > threshold) - (values[node] < -threshold);
  }

  // Calls visit(node, side) for each of this thread's black pixels.
  template <class Visit>
  DEVICE void for_each_black(Visit visit) const {
    const int end = min(first + STRETCH, count);
#pragma unroll 1
    for (int node = first + threadIdx.x; node < end; node += THREADS) {
      if (fabsf(values[node]) > threshold) visit(node, side_of(node));
    }
  }
};

// A run is a row's neighbouring pixels of one side within a warp. Its first takes its size and
// mass.
KERNEL find_runs(Launch launch) {
  const Field field(launch);
  const float scale = 1 / launch.image().record().fields[field.level].sigma / MASS_UNIT;
#pragma unroll 1
  for (int node = field.first + threadIdx.x; node < field.first + STRETCH; node += THREADS) {
    const int side = node < field.count ? field.side_of(node) : 0;
    if (!__any_sync(FULL_WARP, side)) continue;
    const bool goes_on =
        __shfl_up_sync(FULL_WARP, side, 1) == side && side && lane() && node % field.width;
    const u32 starts = __ballot_sync(FULL_WARP, !goes_on);
    if (!side) continue;
    const int start = 31 - __clz(starts & through(lane()));
    const u32 later = starts & ~through(lane());
    const int size = goes_on ? 0 : (later ? __ffs(later) - 1 : 32) - start;
    float mass = 0;
#pragma unroll 1
    for (int i = 0; i < size; ++i) mass += fabsf(field.values[node + i]) - field.threshold;
    field.parents[node] = node - (lane() - start);
    field.sizes[node] = size;
    field.masses[node] = __float2ull_rn(fminf(mass * scale, MAX_RUN_MASS));
  }
}

// Only `unite` writes. A union is skipped where the pixel to the left makes the same one.
KERNEL join_runs(Launch launch, int connectivity) {
  const Field field(launch);
  field.for_each_black([&](int node, int side) {
    const int x = node % field.width, up = node - field.width;
    const bool left = x && field.side_of(node - 1) == side;
    if (left && !lane()) unite(field.parents, node, node - 1);
    if (up < 0) return;
    const bool up_left = x && field.side_of(up - 1) == side;
    if (field.side_of(up) == side) {
      if (!(left && up_left)) unite(field.parents, node, up);
      return;
    }
    if (connectivity >= 6 && up_left && !left) unite(field.parents, node, up - 1);
    if (connectivity == 8 && x + 1 < field.width && field.side_of(up + 1) == side)
      unite(field.parents, node, up + 1);
  });
}

// Roots are final. Only they are added to, and only others are read.
KERNEL weigh_runs(Launch launch) {
  const Field field(launch);
  field.for_each_black([&](int node, int) {
    if (((volatile int*)field.parents)[node] == node || !field.sizes[node]) return;
    const int root = find_and_shorten(field.parents, node);
    atomicAdd(field.sizes + root, field.sizes[node]);
    atomicAdd(field.masses + root, field.masses[node]);
  });
}

struct Verdicts {
  bool *detected, *blind;
  int* size;
  double *p_value, *readings;
};

// One polarity of an image.
struct Rarest {
  double rarity = PY(_adaptive.verdicts.NO_CLUSTER);
  float height = 0;
  int size = 0, level = 0, rare = 0;
};

DEVICE Rarest rarest_of(Image image, int dark) {
  Rarest found;
#pragma unroll 1
  for (int number = 0; number < image.plan->level_count; ++number) {
    auto& field = image.record().fields[number];
    const Level& level = image.plan->levels[number];
    const u64 heaviest = across_blocks(field.heaviest[dark]);
    const float mass = __uint_as_float(heaviest >> 32);
    const double scaled = mass * field.roughness;
    const double rarity = field.log_places - (level.a + level.b * sqrt(scaled) + level.c * scaled);
    const i64 size = u32(heaviest), area = image.record().stages[0].area;
    if (size && rarity < found.rarity)
      found.rarity = rarity, found.level = number, found.size = min(size << 2 * number, area);
    if (!number) found.height = mass / max(size, 1ll);
    found.rare = max(found.rare, int(across_blocks(field.rare[dark])));
  }
  return found;
}

DEVICE double p_value_of(Image image, double rarity) {
  const int count = image.plan->empty_count;
  if (!count) return fmax(-expm1(-exp10(rarity)), PY(_adaptive.verdicts.MIN_P_VALUE));
  const double* empties = image.table(image.plan->empties);
  int rank = 0;
  for (int stop = count; rank < stop;) {
    const int middle = (rank + stop) / 2;
    if (empties[middle] <= rarity)
      rank = middle + 1;
    else
      stop = middle;
  }
  static_assert(PY(_adaptive.verdicts.TAIL_POWER) == 2);
  const double beyond = 1 + fmax(empties[0] - rarity, 0.0);
  return (1.0 + rank) / (1 + count) / (beyond * beyond);
}

DEVICE double highest_removed(Image image) {
  const Stage& stage = image.record().stages[0];
  const double steps =
      fmax(fabs(stage.level[1]), fabs(stage.level[FUNCTIONS])) + fabs(stage.level[FUNCTIONS + 1]);
  double highest = 2 * steps / stage.typical_sigma;
  for (int axis = 0; axis < 2; ++axis) {
    if (image.plan->bright) highest = fmax(highest, double(stage.highest_band[axis][0]));
    if (image.plan->dark) highest = fmax(highest, double(stage.highest_band[axis][1]));
  }
  return highest;
}

DEVICE void write_verdict(Image image, int number, const Verdicts& out) {
  const Plan& plan = *image.plan;
  const Record& record = image.record();
  const Stage& stage = record.stages[0];
  const Rarest bright = rarest_of(image, 0), dark = rarest_of(image, 1);
  const bool is_dark = plan.dark && (!plan.bright || dark.rarity < bright.rarity);
  const Rarest own = is_dark ? dark : bright;
  const double p_value = out.p_value[number] = p_value_of(image, own.rarity);
  const bool detected = out.detected[number] = p_value <= plan.alpha;
  const Rarest other = !detected ? Rarest() : is_dark ? bright : dark;
  out.blind[number] = false, out.size[number] = own.size;
  // In the order of `Readings` in checks.py.
  const double readings[] = {

      own.rarity,
      other.rarity,
      double(own.rare),
      double(other.rare),
      double(own.size),
      double(own.level),
      own.height,
      1 - double(stage.area) / max(image.height() * image.width() - record.excluded, 1),
      double((plan.bright && record.doubtful[0]) || (plan.dark && record.doubtful[1])),
      highest_removed(image),
      fmaxf(stage.glow[plan.bright ? 0 : 1], stage.glow[plan.dark ? 1 : 0]),
      double(record.posterised),
      stage.skew,
      fmax(double(stage.correlation),
           1 - record.fields[0].roughness / plan.levels[0].white_roughness),
      stage.holes};
  constexpr int COUNT = PY(_adaptive.checks.READINGS);
  static_assert(sizeof(readings) == COUNT * sizeof(double));
#pragma unroll
  for (int i = 0; i < COUNT; ++i) out.readings[number * COUNT + i] = readings[i];
}

// Each root offers its cluster, by atomics. The last block then gives the image's verdict.
KERNEL judge(Launch launch, Verdicts out) {
  const Field field(launch);
  auto& found = launch.image().record().fields[field.level];
  field.for_each_black([&](int node, int side) {
    if (field.parents[node] != node) return;
    const float mass = field.masses[node] * MASS_UNIT;
    const u64 entry = u64(__float_as_uint(mass)) << 32 | field.sizes[node];
    if (entry > across_blocks(found.heaviest[side < 0]))
      atomicMax(found.heaviest + (side < 0), entry);
    if (mass >= found.rare_mass) atomicAdd(found.rare + (side < 0), 1);
  });
  if (launch.is_last() && !threadIdx.x) write_verdict(launch.image(), launch.number(), out);
}
