// The heaviest cluster of each of the adaptive test's channels, and the verdicts that follow, as
// _adaptive/mass.py, mass_nulls.py and verdicts.py define them. Fields are numbered
// [channel][image]. Launches: find_runs, join_runs, weigh_runs, find_heaviest, judge.
#include "../common/block.cuh"
#include "../labelling/forest.cuh"
#include "rates.cuh"

struct Channel {
  const float* fields;  // [image][pixel]
  const int* areas;
  const double* roughness;
  double sign, threshold;
};

struct Channels {
  Channel of[MAX_CHANNELS];
};

struct Tables {
  RateTable of[MAX_CHANNELS];
};

// A block owns a tile, and a thread one word and its runs' masses.
KERNEL find_runs(const __grid_constant__ Channels channels, int images, Grid grid, Forest forest,
                 u64* masses) {
  const Place place(grid, blockIdx.x);
  const Channel& channel = channels.of[place.image / images];
  const i64 pixels = i64(grid.height) * grid.width;
  const float* field = channel.fields + place.image % images * pixels;
  const float sign = channel.sign, threshold = channel.threshold;
  const u32 word = gather_word(
      {(const char*)field, 0, 4ll * grid.width, 4}, grid, place,
      [=](const char* address) { return sign * __ldg((const float*)address) >= threshold; });
  const i64 first = i64(place.row * TILE + threadIdx.x / 2) * grid.width + place.column * TILE +
                    threadIdx.x % 2 * 32;
  for (u32 starts = Tile::run_starts(word); starts; starts &= starts - 1) {
    const int start = __ffs(starts) - 1, end = start + __clz(__brev(~(word >> start)));
    float mass = 0;
#pragma unroll 1
    for (int bit = start; bit < end; ++bit) mass += sign * field[first + bit] - threshold;
    masses[place.image * pixels + first + start] = __float2ull_rn(mass / float(MASS_UNIT));
  }
  plant_runs(word, grid, place, forest);
}

// A thread owns a word. Roots are final. Only they are added to, and only others are read.
KERNEL weigh_runs(Grid grid, Forest forest, u64* masses) {
  const Word word(grid, forest);
  masses += i64(word.image) * grid.height * grid.width;
  word.for_each_run(grid, [&](int node, int) {
    const int root = find(word.parent, node);
    if (root == node) return;
    if (word.size[node]) atomicAdd(word.size + root, word.size[node]);
    atomicAdd(masses + root, masses[node]);
  });
}

struct Heaviest {
  int* sizes;
  double* masses;  // times the roughness
  int* rare;       // the clusters whose p-value is below 0.1; null if that is not wanted
};

// A block owns a field, and a thread one word at a time.
KERNEL find_heaviest(const __grid_constant__ Channels channels, int images, Grid grid,
                     Forest forest, const u64* masses, const __grid_constant__ Tables tables,
                     Heaviest out) {
  constexpr double LOG_EXPECTED_IF_RARE = -0.977322112507164;  // log10(-ln(1 - 0.1))
  const Channel& channel = channels.of[blockIdx.x / images];
  const int across = words_across(grid), words = grid.height * across, image = blockIdx.x % images;
  const i64 first = i64(blockIdx.x) * grid.height * grid.width;
  const double roughness = channel.roughness[image];
  u64 own_mass = 0;
  int own_size = 0;
  const int rare = sum_of<int>(words, [&](int i) {
    int count = 0;
    for (u32 starts = Tile::run_starts(forest.words[i64(blockIdx.x) * words + i]); starts;
         starts &= starts - 1) {
      const int node = i / across * grid.width + i % across * 32 + __ffs(starts) - 1;
      if (forest.parent[first + node] != node) continue;
      const u64 mass = masses[first + node];
      if (mass > own_mass) own_mass = mass, own_size = forest.size[first + node];
      if (!out.rare) continue;
      const RateTable& table = tables.of[blockIdx.x / images];
      count += table.log_expected(mass * MASS_UNIT * roughness, channel.areas[image] * roughness) <
               LOG_EXPECTED_IF_RARE;
    }
    return count;
  });
  const u64 mass = over_block<Greatest>(own_mass);
  const int size = over_block<Greatest>(own_mass == mass ? own_size : 0);
  if (threadIdx.x) return;
  out.sizes[blockIdx.x] = size;
  out.masses[blockIdx.x] = mass * MASS_UNIT * roughness;
  if (out.rare) out.rare[blockIdx.x] = rare;
}

struct Verdicts {
  double* p_values;  // [channel][image]
  int* size;
  double* p_value;
  bool *detected, *blind;
};

// A thread owns an image. `empties` is null unless clusters are ranked among empty images.
KERNEL judge(const __grid_constant__ Channels channels, int count, int images, Heaviest heaviest,
             const __grid_constant__ Tables tables, const double* empties, int samples,
             double alpha, Verdicts out) {
  constexpr double MIN_P_VALUE = 1e-300;
  const int image = blockIdx.x * THREADS + threadIdx.x;
  if (image >= images) return;
  int best_size = -1;
  double best_p = 2;
#pragma unroll 1
  for (int number = 0; number < count; ++number) {
    const Channel& channel = channels.of[number];
    const int at = number * images + image, size = heaviest.sizes[at];
    const double rarity = tables.of[number].log_expected(
        heaviest.masses[at], channel.areas[image] * channel.roughness[image]);
    double p = fmax(-expm1(-exp10(rarity)), MIN_P_VALUE);
    if (empties) {
      const double beyond = 1 + fmax(empties[0] - rarity, 0.0);
      p = (1.0 + count_up_to(empties, samples, rarity)) / (1 + samples) / (beyond * beyond);
    }
    out.p_values[at] = p;
    if (p == best_p ? size > best_size : p < best_p) best_size = size, best_p = p;
  }
  out.size[image] = best_size;
  out.p_value[image] = best_p;
  out.detected[image] = best_p <= alpha;
  out.blind[image] = false;
}
