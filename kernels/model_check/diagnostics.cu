// The model check's diagnostics, as _model_check/diagnostics.py defines them. In each kernel a
// block owns an image, with that image's working memory and its row of diagnostics, which starts at
// zero. Barriers order all its accesses. Launches: score_tiles, diagnose, and those of extremes.cu.
#include "levels.cuh"

// Of a float for each tile. The last has its number of black pixels.
constexpr int ARRAYS = PY(_model_check.cuda.ARRAYS);

struct DiagnosticOptions {
  // For `score_tiles`. NaN means that the limit or the comparison is not wanted.
  double rare_share, spot_height, bright, dark;
  // What known noise implies, as in _model_check/expectation.py.
  double threshold, black_is_dark, black_share, spread;
};

struct Memory {
  Real* values;  // [image][ordered]
  Planes* planes;
  float* arrays;
  Real* limits;  // [image][upper, lower]
  float* diagnostics;
};

// How much wider the noise is than stated, or NaN where it agrees. A warp takes a tile at a time.
DEVICE float spread_ratio(const Batch& batch, const Sample& sample, double spread, Real* widths) {
  constexpr float SPREAD_MARGIN = PY(_model_check.expectation.SPREAD_MARGIN);
  constexpr float SPREAD_Z_LIMIT = PY(_model_check.expectation.SPREAD_Z_LIMIT);
  constexpr int LOW_QUARTILE = PY(_model_check.expectation.QUARTILES[0]);
  constexpr int HIGH_QUARTILE = PY(_model_check.expectation.QUARTILES[1]);
  constexpr int MAX_TILES = PY(_model_check.expectation.MAX_TILES);
  constexpr int PIXELS = SIDE * SIDE;
  const int step = 1 + sample.tiles() / MAX_TILES, count = ceil_div(sample.tiles(), step);
  int known = 0;
  __syncthreads();
  for (int i = warp(); i < count; i += WARPS) {
    const Real one = sample.pixel(batch, i * step, lane());
    const Real other = sample.pixel(batch, i * step, lane() + 32);
    int under_one = 0, under_other = 0;
#pragma unroll 1
    for (int place = 0; place < PIXELS; ++place) {
      const Real value = __shfl_sync(FULL_WARP, place < 32 ? one : other, place % 32);
      under_one += value < one;
      under_other += value < other;
    }
    const int usable = warp_sum((one == one) + (other == other));
    const auto quartile = [&](int of_all) {  // the greatest value with no more than so many below
      const int index = max(0, int(rint(of_all / (PIXELS + 1.0) * (usable + 1) - 1)));
      const Real lowest = -infinity();
      return warp_max(fmax(under_one <= index ? fmax(one, lowest) : lowest,
                           under_other <= index ? fmax(other, lowest) : lowest));
    };
    const Real width = quartile(HIGH_QUARTILE + 1) - quartile(LOW_QUARTILE + 1);
    const bool enough = usable >= PY(_model_check.expectation.MIN_FOR_QUARTILES);
    if (lane() == 0) widths[i] = enough ? width : not_a_number();
    known += lane() == 0 && enough;
  }
  known = sum_of<int>(THREADS, [&](int) { return known; });
  const float ratio = median(widths, count, Real(not_a_number())) / spread;
  const float tolerance = SPREAD_MARGIN + SPREAD_Z_LIMIT * rsqrtf(max(known, 1));
  return known >= MIN_TILES && fabsf(logf(ratio)) > tolerance ? ratio : not_a_number();
}

// Finds the cuts from every `step`-th pixel of each tile, and then a warp scores a tile at a time.
KERNEL score_tiles(Batch batch, Sample sample, int step, DiagnosticOptions options, Memory memory) {
  __shared__ Real cuts[6];
  const i64 image = blockIdx.x;
  const int tiles = sample.tiles(), a_tile = ceil_div(SIDE * SIDE, step), count = tiles * a_tile;
  Real* values = memory.values + image * count;
  for_each(count, [&](int i) { values[i] = sample.pixel(batch, i / a_tile, i % a_tile * step); });
  const int usable = count_numbers(values, count);
  const bool by_height = options.spot_height == options.spot_height;
#pragma unroll 1
  for (int cut = 0; cut < 6; ++cut) {
    const double rare = by_height ? 0.5 : options.rare_share;
    const double share = cut == 0   ? PY(_model_check.tiles.LOW_SHARES[0])
                         : cut == 1 ? PY(_model_check.tiles.LOW_SHARES[1])
                         : cut == 2 ? PY(_model_check.tiles.HIGH_SHARES[0])
                         : cut == 3 ? PY(_model_check.tiles.HIGH_SHARES[1])
                         : cut == 4 ? 1 - rare
                                    : rare;
    const bool wanted = usable && (cut < 4 || (cut == 4 ? options.bright : options.dark) > 0);
    const int index = min(int(share * usable), usable - 1);
    const Real value = wanted ? select(values, count, index) : not_a_number();
    if (threadIdx.x == 0) cuts[cut] = value;
  }
  __syncthreads();
  if (threadIdx.x < 2) {
    const Real height = by_height ? options.spot_height : 0;
    memory.limits[2 * image + threadIdx.x] = threadIdx.x ? cuts[5] - height : cuts[4] + height;
  }

  const Real threshold = options.threshold;
  for (int tile = warp(); tile < tiles; tile += WARPS) {
    const Real one = sample.pixel(batch, tile, lane());
    const Real other = sample.pixel(batch, tile, lane() + 32);
    const auto where = [&](auto test) {
      return __ballot_sync(FULL_WARP, test(one)) | u64(__ballot_sync(FULL_WARP, test(other))) << 32;
    };
    const Planes planes = {
        {where([&](Real v) { return v >= cuts[0]; }), where([&](Real v) { return v >= cuts[1]; }),
         where([&](Real v) { return v > cuts[2]; }), where([&](Real v) { return v > cuts[3]; })},
        where([&](Real v) { return v == v; })};
    const u64 black =
        where([&](Real v) { return options.black_is_dark > 0 ? v <= threshold : v >= threshold; });
    if (lane()) continue;
    memory.planes[image * tiles + tile] = planes;
    memory.arrays[((image + 1) * ARRAYS - 1) * tiles + tile] = __popcll(black);
  }
  const bool stated = options.spread > 0;
  const float ratio = stated ? spread_ratio(batch, sample, options.spread, values) : not_a_number();
  if (threadIdx.x == 0) memory.diagnostics[image * DIAGNOSTICS + SPREAD] = ratio;
}

// The black share of the background, or NaN where it is as stated.
DEVICE float wrong_share(const Level& level, const float* black, float stated) {
  constexpr float MORE_BLACK = PY(_model_check.expectation.MORE_BLACK);
  constexpr float LESS_BLACK = PY(_model_check.expectation.LESS_BLACK);
  const auto total = [&](const float* counts) {
    return sum_of(level.tiles.all,
                  [&](int i) { return level.background()[i] > 0 ? counts[i] : 0; });
  };
  const float pixels = fmax(total(level.tiles.count()), 1.0f), share = total(black) / pixels;
  const float error = Z_LIMIT * (sqrtf(stated * (1 - stated) / pixels) + 1 / pixels);
  const bool wrong = share > stated + MORE_BLACK + error || share < stated - LESS_BLACK - error;
  return wrong && pixels >= MIN_TILES * SIDE * SIDE ? share : not_a_number();
}

// The variance of a tile's mean, over what independent pixels would give.
DEVICE float noisier(const Tiles& tiles) {
  constexpr float GAUSSIAN_MEDIAN_SQUARE = PY(_model_check.dependence.GAUSSIAN_MEDIAN_SQUARE);
  float* squares = tiles.spare(0);
  for_each(tiles.all, [&](int tile) {
    const float step = tiles.step(tile, tiles.down > 1, 1);
    squares[tile] = step * step;
  });
  return fmax(median(squares, tiles.all, 0.0f) / GAUSSIAN_MEDIAN_SQUARE, 1.0f);
}

// `pattern` may be null.
KERNEL diagnose(Sample sample, int dark, int correlated, const float* pattern, float black_share,
                Memory memory) {
  const i64 image = blockIdx.x;
  const int all = sample.tiles();
  __shared__ Tiles tiles;  // In registers, the addresses of all its arrays would not fit.
  once([&] {
    tiles = {sample.down, sample.across, all, memory.planes + image * all,
             memory.arrays + image * ARRAYS * all};
  });
  float* diagnostics = memory.diagnostics + image * DIAGNOSTICS;
  const auto write = [&](Diagnostic which, float strength) {
    if (threadIdx.x == 0) diagnostics[which] = strength;
  };
  tiles.summarise();
  correlation(tiles, diagnostics);
  write(BANDS, bands(tiles));
  write(BLOTCHES, blotches(tiles));
  write(STEP, straight_step(tiles));
  const Level level(tiles, correlated ? noisier(tiles) : 1);
  write(UNEVEN, unevenness(level));
  write(OPPOSITE, opposite_region(level, dark));
  write(BLACK_SHARE, wrong_share(level, tiles.arrays + (ARRAYS - 1) * all, black_share));
  if (pattern) write(PATTERN, share_of_pattern(level, pattern));
}
