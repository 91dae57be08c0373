// Rank scores and their box sums, as _exact/rank_scores.py and _exact/size_channel.py define them.
#include "../common/rows.cuh"
#include "../labelling/tile.cuh"

constexpr int CUTS = PY(_exact.rank_scores.CUTS);
constexpr int MIN_SCORE = PY(_exact.rank_scores.SCORES[0]);
constexpr int CHANCE_BITS = PY(_numerics.dither.CHANCE_BITS);
constexpr int PIXELS_FOR_A_TIE = PY(_exact.rank_scores.PIXELS_FOR_A_TIE);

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
  __shared__ Bits cuts[CUTS];  // as offsets, falling
  __shared__ u32 luck[CUTS];   // A pixel that equals the cut passes it if its chance is below this.
  __shared__ u8 passed_by[256];  // the number of cuts below each offset, if pixels are bytes
  const Rows rows(height, width, blocks_per_image);
  const i64 first = i64(rows.image) * CUTS, usable = ranked.usable[first];
  const int cut = lane() % CUTS;
  const i64 beyond = ranked.beyond[first + cut], equal = ranked.reached[first + cut] - beyond;
  const bool tied = __any_sync(FULL_WARP, PIXELS_FOR_A_TIE * (equal - 1) > usable);
  const u32 salt = scrambled(warp_sum(lane() < CUTS ? u32(beyond + 2 * equal) * (cut + 1) : 0));
  if (threadIdx.x < CUTS) {
    const double lacking = __dadd_rn(__dmul_rn(shares.of_cut[cut], usable), -double(beyond));
    const double lucky_share = tied ? fmin(fmax(lacking / max(1ll, equal), 0.0), 1.0) : 1;
    luck[cut] = u32(lucky_share * (1 << CHANCE_BITS));
    cuts[cut] = all.offset(ranked.values[first + cut]);
  }
  __syncthreads();
  const auto cuts_below = [&](Bits offset) {  // by bisection
    int at_least = offset > cuts[3] ? 0 : 4;
    at_least += offset > cuts[at_least + 1] ? 0 : 2;
    at_least += offset <= cuts[at_least];
    return CUTS - at_least - (offset <= cuts[CUTS - 1]);
  };
  for (int offset = threadIdx.x; PIXEL_BYTES == 1 && offset < 256; offset += THREADS) {
    passed_by[offset] = cuts_below(offset);
  }
  __syncthreads();
  const bool varied = ranked.beyond[first] > 0 || ranked.reached[first] < usable;
  scores += i64(rows.image) * height * width;
  if (unusable) unusable += i64(rows.image) * height * width;
  rows.for_each_pixel(batch, [&](Bits bits, bool excluded, int place) {
    const Bits offset = all.offset_with_one_zero(bits);
    int passed = PIXEL_BYTES == 1 ? passed_by[offset] : cuts_below(offset);
#pragma unroll 1
    for (int next = CUTS - 1 - passed; next >= 0 && cuts[next] == offset; --next) {
      passed += scrambled(salt + place) >> (32 - CHANCE_BITS) < luck[next];
    }
    const bool missing = excluded || offset > Bits(all.span);
    scores[place] = varied && !missing ? MIN_SCORE + passed : 0;
    if (unusable) unusable[place] = missing;
  });
}

constexpr int MAX_RIM = PY(_exact.cuda.MAX_BOX_WIDTH) / 2;
constexpr int MAX_CHANNELS = PY(_exact.cuda.MAX_CHANNELS);
constexpr int TABLE = TILE + 2 * MAX_RIM + 1;  // Its first row and column are zero.

// A pixel is black where the sum of its box is at least `least`, or for a dark channel below it.
struct Boxes {
  struct {
    int rim, least, dark;
  } of_channel[MAX_CHANNELS];
};

// A block owns a tile, and makes a summed-area table of it and its rim. A thread owns a column of
// the table, then a row, and then one word of black bits in each channel. Barriers lie between the
// three. `words` is [channel][tile][thread].
KERNEL threshold_boxes(Batch scores, Grid grid, const __grid_constant__ Boxes boxes, int channels,
                       u32* words) {
  constexpr int ROWS = TILE / WARPS;
  __shared__ short sums[TABLE][TABLE];
  const Place place(grid, blockIdx.x);
  const int top = place.row * TILE, left = place.column * TILE, own = threadIdx.x;
  const int rows = ceil_div(min(TILE, grid.height - top), ROWS) * ROWS;
  if (own < TABLE) {
    const int x = left + own - MAX_RIM - 1;
    const u32 height = own && u32(x) < u32(grid.width) ? grid.height : 0;
    int total = sums[0][own] = 0, y = top - MAX_RIM;
    const char* address = scores.pixels.at(place.image, y, x);
    for (int row = 1; row <= rows + 2 * MAX_RIM; ++row, ++y) {
      if (u32(y) < height) total += __ldg((const signed char*)address);
      sums[row][own] = total;
      address += scores.pixels.row_stride;
    }
  }
  __syncthreads();
  if (own <= rows + 2 * MAX_RIM) {
    int total = 0;
#pragma unroll
    for (int column = 1; column < TABLE; ++column) sums[own][column] = total += sums[own][column];
  }
  __syncthreads();

  const u32 usable = inside_image(grid, place) & not_excluded(scores, grid, place);
  for (int channel = 0; channel < channels; ++channel) {
    const auto box = boxes.of_channel[channel];
    const int side = 2 * box.rim + 1, corner = MAX_RIM - box.rim;
    u32 word = 0;
#pragma unroll 1
    for (int half = 0; half < 2 && warp() * ROWS < rows && left + 32 * half < grid.width; ++half) {
      const short* upper = &sums[warp() * ROWS + corner][32 * half + lane() + corner];
      const short *upper_right = upper + side, *lower = upper + side * TABLE;
      const short* lower_right = lower + side;
#pragma unroll
      for (int row = 0, at = 0; row < ROWS; ++row, at += TABLE) {
        const int sum = lower_right[at] - lower[at] - upper_right[at] + upper[at];
        const u32 bits = __ballot_sync(FULL_WARP, sum >= box.least);
        if (lane() - half == 2 * row) word = bits;
      }
    }
    words[(i64(channel) * gridDim.x + blockIdx.x) * THREADS + own] =
        (box.dark ? ~word : word) & usable;
  }
}
