// What the adaptive test's kernels share: the plan for one shape, and each image's working memory.
// The kernels follow the definitions of the same names in _adaptive/, and cuda.py launches them.
//
// An image that is whitened goes through the scoring twice, as stages 0 and 1. The launches are the
// same for every image, so the blocks of one that is not whitened leave at once.
#pragma once
#include "../common/block.cuh"

constexpr int MAX_BLOCKS = PY(_adaptive.grid.MAX_BLOCKS) * PY(_adaptive.grid.MAX_BLOCKS);
constexpr int SURVEYED = PY(_adaptive.grid.SURVEYED);
constexpr int FUNCTIONS = PY(_adaptive.grid.FUNCTIONS);
constexpr int QUADRANTS = PY(_adaptive.grid.QUADRANTS);
constexpr int QUARTIC = PY(_adaptive.grid.QUARTIC);
constexpr int OCTIC = PY(_adaptive.grid.OCTIC);
constexpr int CELL = PY(_adaptive.grid.CELL);
constexpr int PAIRS = PY(_adaptive.grid.PAIRS);
constexpr int NOWHERE = PY(_adaptive.grid.NOWHERE);
constexpr int CURVE_SAMPLES = PY(_adaptive.scores.SAMPLES);
constexpr int EARLIER = PY(_adaptive.whitening.TERMS);
constexpr int MAX_LEVELS = PY(_adaptive.scales.MAX_LEVELS);
constexpr int SQUARE = PY(_adaptive.plan.SQUARE);  // the pixels a side that a block maps

// Where an array starts, in bytes from the start of the plan or of an image's memory.
template <class T>
struct Offset {
  i64 bytes;
};

struct Axis {
  i64 length, blocks;
  Offset<int> edges, block;
  Offset<float> t, basis, block_basis;
  // In an image's memory. Pieces are [4][blocks of the other axis][lines].
  Offset<float> pieces, fits, offsets, gains;
};

struct Level {
  i64 height, width, first_node, sample_step, first_sample;
  double threshold, share, a, b, c, white_sigma, white_roughness;
};

// plan.py writes these fields, in this order.
struct Plan {
  Axis axes[2];  // rows, and columns
  i64 terms, pairs, surveyed_pairs, cells, level_count, empty_count, is_texture, bright, dark;
  Offset<int> index, pair_blocks, votes;
  Offset<double> design, step_design, empties;
  Offset<float> areas;
  Offset<int2> places, pair_places, corners;
  double alpha, first_taps[3];
  Level levels[MAX_LEVELS];
  // In an image's memory, which begins with its `Record`.
  i64 image_bytes;
  Offset<double> run_values;
  Offset<int> run_lengths, run_depths, gap_depths;
  Offset<float> level_rows, sigma_rows, samples, values, scores, fields, second_scores;
  Offset<int> parents, sizes;
  Offset<u64> masses;
};

struct Stage {
  double level[FUNCTIONS * FUNCTIONS], typical_sigma;
  float knots[3], slopes[4], clip, discounts[2];
  float skew, correlation, holes, highest_band[2][2];  // by axis, and then bright or dark
  float glow[2];                                       // bright and dark
  int is_widened[2][2];                                // by axis: by bands, and by noisy lines
  int whitens, area;
};

// The arguments, the results and the scratch memory of a surface's fit.
struct Fit {
  double values[MAX_BLOCKS], weights[MAX_BLOCKS], surface[FUNCTIONS * FUNCTIONS];
  double anchored[MAX_BLOCKS], block_misses[MAX_BLOCKS], slack[MAX_BLOCKS];
  double steps[2 * MAX_BLOCKS], trust[2 * MAX_BLOCKS];
  double misses[2 * MAX_BLOCKS], best_misses[2 * MAX_BLOCKS];
  double gram[OCTIC][OCTIC + 1], coefficients[OCTIC], guess[OCTIC], step_sigma;
  int votes[MAX_BLOCKS], known_steps[2 * MAX_BLOCKS], near[MAX_BLOCKS], quiet[MAX_BLOCKS], guessed,
      most_terms;
};

struct Record {
  double centre, unit, dither;
  u32 salt;
  int posterised, doubtful[2], has_mosaic, excluded, blocks_done;
  float offsets[CELL * CELL], gains[CELL * CELL];
  float middles[MAX_BLOCKS], sigmas[MAX_BLOCKS], counts[MAX_BLOCKS];  // of groups of samples
  int quiet[MAX_BLOCKS], clear[MAX_BLOCKS];
  Stage stages[2];
  float taps[EARLIER], taps_total;
  double spreads[MAX_LEVELS][3];  // of a field, and of its steps down and across
  struct {
    double sigma, roughness, log_places, rare_mass;
    u64 heaviest[2];  // a mass as a float's bits, and then its size
    int rare[2];
  } fields[MAX_LEVELS];
  Fit fit;
  double spare[3 * CURVE_SAMPLES / 2];  // for whatever one kernel needs
};
static_assert(sizeof(Record) <= PY(_adaptive.plan.RECORD_BYTES));

// One image, and a block's part in a launch that gives each image the same number of blocks.
struct Image {
  const Plan* plan;
  char* memory;

  template <class T>
  DEVICE const T* table(Offset<T> offset) const {
    return (const T*)((const char*)plan + offset.bytes);
  }
  template <class T>
  DEVICE T* own(Offset<T> offset) const {
    return (T*)(memory + offset.bytes);
  }
  DEVICE Record& record() const { return *(Record*)memory; }
  DEVICE int height() const { return plan->axes[0].length; }
  DEVICE int width() const { return plan->axes[1].length; }
  DEVICE int blocks() const { return int(plan->axes[0].blocks) * int(plan->axes[1].blocks); }
  DEVICE bool skips(int stage) const { return stage && !record().stages[0].whitens; }
  DEVICE float* scores(int stage) const { return own(stage ? plan->second_scores : plan->scores); }
};

struct Launch {
  const Plan* plan;
  char* memory;
  i64 blocks_an_image, stage;  // or the level of the pyramid

  DEVICE int blocks() const { return blocks_an_image; }
  DEVICE int number() const { return blockIdx.x / u32(blocks_an_image); }
  DEVICE int part() const { return blockIdx.x % u32(blocks_an_image); }
  DEVICE Image image() const { return {plan, memory + number() * plan->image_bytes}; }
  // Every thread of the block must call this. What the others wrote must be read as volatile.
  DEVICE bool is_last() const { return is_last_block(&image().record().blocks_done, blocks()); }
};

template <class T>
DEVICE volatile T& across_blocks(T& value) {
  return value;
}

// The square of pixels that a block owns. A warp takes whole rows of it.
struct Square {
  int top, left;

  DEVICE Square(const Launch& launch, int width)
      : top(launch.part() / ceil_div(width, SQUARE) * SQUARE),
        left(launch.part() % ceil_div(width, SQUARE) * SQUARE) {}

  // Calls visit(y, x) for each of this thread's pixels.
  template <class Visit>
  DEVICE void for_each_pixel(int height, int width, Visit visit) const {
    static_assert(SQUARE == 32);
    const int x = left + lane(), bottom = x < width ? min(top + SQUARE, height) : 0;
#pragma unroll 1
    for (int y = top + warp(); y < bottom; y += WARPS) visit(y, x);
  }

  // Fills shared memory with read(y, x) for the square and a rim, or `outside` beyond the image.
  template <int SIDE, class Read>
  DEVICE void load(float (&tile)[SIDE][SIDE], int height, int width, float outside,
                   Read read) const {
    constexpr int RIM = (SIDE - SQUARE) / 2;
    for_each(SIDE * SIDE, [&](u32 i) {
      const int y = top - RIM + i / SIDE, x = left - RIM + i % SIDE;
      tile[0][i] = u32(y) < u32(height) && u32(x) < u32(width) ? read(y, x) : outside;
    });
  }
};

DEVICE float or_zero(float value) { return value == value ? value : 0; }
DEVICE float clipped(float value, float reach) { return fminf(fmaxf(value, -reach), reach); }
