// Rank scores and their box sums, as _steps/rank_scores.py and _noise/ranks.py define them.
#include "rows.cuh"
#include "tile.cuh"

constexpr int CUTS = 8, LEAST_SCORE = -4;
constexpr int CHANCE_BITS = 24;

struct Shares {
  double of_cut[CUTS];
};

struct Ranked {
  const Bits* values;  // [image][cut]
  const i64 *beyond, *reached, *usable;
};

// A block owns some rows of one image, and a thread writes only its own pixels. `all` accepts every
// value but NaN. `unusable` is null where no pixel can be.
KERNEL rank_scores(Batch batch, int height, int width, int blocks_per_image, Rule all,
                   const __grid_constant__ Shares shares, Ranked ranked, signed char* scores,
                   bool* unusable) {
  __shared__ u32 luck[CUTS];  // A pixel that equals the cut passes it if its chance is below this.
  const Rows rows(height, width, blocks_per_image);
  const i64 first = i64(rows.image) * CUTS, usable = ranked.usable[first];
  const int cut = lane() % CUTS;
  const i64 beyond = ranked.beyond[first + cut], equal = ranked.reached[first + cut] - beyond;
  const bool tied = __any_sync(FULL_WARP, 4000 * (equal - 1) > usable);
  const u32 salt = scrambled(warp_sum(lane() < CUTS ? u32(beyond + 2 * equal) * (cut + 1) : 0));
  const double lacking = __dadd_rn(__dmul_rn(shares.of_cut[cut], usable), -double(beyond));
  const double lucky_share = fmin(fmax(lacking / max(1ll, equal), 0.0), 1.0);
  if (threadIdx.x < CUTS) luck[cut] = u32(lucky_share * (1 << CHANCE_BITS));
  __syncthreads();
  const bool varied = ranked.beyond[first] > 0 || ranked.reached[first] < usable;
  Bits cuts[CUTS];
#pragma unroll
  for (int i = 0; i < CUTS; ++i) cuts[i] = all.offset(ranked.values[first + i]);

  rows.for_each_stretch([&](int y, int x, int end) {
    const char* address = batch.pixels.at(rows.image, y, x);
    const i64 row = (i64(rows.image) * height + y) * width;
#pragma unroll 1
    for (; x < end; x += 32, address += 32 * batch.pixels.column_stride) {
      const Bits offset = all.offset_with_one_zero(read_pixel(address));
      int score = LEAST_SCORE;
      if (tied) {
        const u32 chance = scrambled(salt + y * width + x) >> (32 - CHANCE_BITS);
#pragma unroll
        for (int i = 0; i < CUTS; ++i) {
          score += offset == cuts[i] ? chance < luck[i] : offset > cuts[i];
        }
      } else {
#pragma unroll
        for (int i = 0; i < CUTS; ++i) score += offset >= cuts[i];
      }
      const bool missing = offset > Bits(all.span) || batch.is_excluded(rows.image, y, x);
      scores[row + x] = varied && !missing ? score : 0;
      if (unusable) unusable[row + x] = missing;
    }
  });
}

constexpr int MOST_RIM = 5, MOST_CHANNELS = 10;
constexpr int TABLE = TILE + 2 * MOST_RIM + 1;  // Its first row and column are zero.

// A pixel is black where sign × the sum of its box is at least `least`.
struct Boxes {
  struct {
    int rim, sign, least;
  } of_channel[MOST_CHANNELS];
};

// A block owns a tile, and makes a summed-area table of it and its rim. A thread owns a column of
// the table, then a row, and then some pixels. Barriers lie between the three.
KERNEL threshold_boxes(Batch scores, Grid grid, const __grid_constant__ Boxes boxes, int channels,
                       i64 channel_stride, bool* black) {
  __shared__ short sums[TABLE][TABLE];
  const Place place(grid, blockIdx.x);
  const int top = place.row * TILE, left = place.column * TILE;
  const int rows = min(TILE, grid.height - top), columns = min(TILE, grid.width - left);
  const int own = threadIdx.x;
  if (own < TABLE) {
    const int x = left + own - MOST_RIM - 1;
    const bool inside = own && u32(x) < u32(grid.width);
    int total = sums[0][own] = 0, y = top - MOST_RIM;
    const char* address = scores.pixels.at(place.image, y, x);
    for (int row = 1; row <= rows + 2 * MOST_RIM; ++row, ++y) {
      if (inside && u32(y) < u32(grid.height)) total += __ldg((const signed char*)address);
      sums[row][own] = total;
      address += scores.pixels.row_stride;
    }
  }
  __syncthreads();
  if (own <= rows + 2 * MOST_RIM) {
    int total = 0;
#pragma unroll 8
    for (int column = 1; column < TABLE; ++column) sums[own][column] = total += sums[own][column];
  }
  __syncthreads();

  // A thread takes a column in the tile's upper or lower half.
  const int x = own % TILE, first_row = own / TILE * (TILE / 2);
  const int length = x < columns ? min(TILE / 2, rows - first_row) : 0;
  u32 excluded = 0;
  for (int row = 0; row < length && scores.exclude.data; ++row) {
    excluded |= u32(scores.is_excluded(place.image, top + first_row + row, left + x)) << row;
  }
  black += (i64(place.image) * grid.height + top + first_row) * grid.width + left + x;
  for (int channel = 0; channel < channels; ++channel, black += channel_stride) {
    const auto box = boxes.of_channel[channel];
    const int side = 2 * box.rim + 1;
    const short* upper = &sums[first_row + MOST_RIM - box.rim][x + MOST_RIM - box.rim];
    const short* lower = upper + side * TABLE;
#pragma unroll 4
    for (int row = 0, at = 0; row < length; ++row, at += TABLE) {
      const int sum = lower[at + side] - lower[at] - upper[at + side] + upper[at];
      black[i64(row) * grid.width] = box.sign * sum >= box.least && !(excluded >> row & 1);
    }
  }
}
