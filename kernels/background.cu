// The background and the plain objects, as _steps/background.py defines them, whose constants
// these are.
//
// Three kernels do all that needs only samples, sums or masks, with a block for each image. Between
// their launches, the other kernels pass over the pixels. None of those writes what another thread
// reads. The rough fit and the search for bands run twice, the second time only for banded images.
#include "bands.cuh"
#include "objects.cuh"
#include "outliers.cuh"
#include "smoothing.cuh"
#include "surfaces.cuh"

enum Stage { BEFORE_ROWS, BEFORE_COLUMNS, BETWEEN_ROUNDS, BEFORE_MEANS, FINISH };
enum Plane { BRIGHT, DARK, GAUGE, CLEAR, OUTLIERS, BLATANT, SPARE, PLANES = SPARE + 4 };
constexpr int OBJECT_RIM = 3;
constexpr float CLIP = 3;
constexpr float OUTLIER_SIGMAS = 5, MOST_PULL = 10;  // of _steps/plain_objects.py

struct State {
  int in_round;  // Both rounds start with this set, and keep it if they find bands.
  int has_fresh_rows, is_banded, has_objects;
  int thirds[THIRDS + 1];
  float sigma, reach;
  Skew skew;
};

struct Memory {
  const float* images;
  const u32 *given_usable, *gaps;
  u32 *usable, *background, *planes;
  float *residual, *even;  // Until the last pass, `even` is the despeckled image,
  float* blatant;          // and this the smoothed one.
  float *peaks, *room;
  Line* lines;  // the rows, then the columns
  State* states;
  bool *has_blatant, *is_whole;
};

// One image's share of the memory.
struct Image {
  Memory memory;

  DEVICE Image() {}
  DEVICE Image(const Memory& all, const Layout& layout, i64 number)
      : height(layout.rows.length), width(layout.columns.length) {
    const i64 pixels = number * height * width, words = number * height * ceil_div(width, 32);
    memory = {all.images + pixels,    all.given_usable + words,
              all.gaps + words,       all.usable + words,
              all.background + words, all.planes + words * PLANES,
              all.residual + pixels,  all.even + pixels,
              all.blatant + pixels,   all.peaks + number * SmoothedTile::count(height, width),
              all.room + pixels,      all.lines + number * (height + width),
              all.states + number,    all.has_blatant + 2 * number,
              all.is_whole + number};
  }

  int height, width;

  DEVICE State& state() const { return *memory.states; }
  DEVICE Mask mask(const u32* words) const { return {(u32*)words, height, width}; }
  DEVICE Mask usable() const { return mask(memory.usable); }
  DEVICE Mask operator[](int plane) const { return mask(memory.planes).next(plane); }
  DEVICE Direction way(bool columns) const {
    return {memory.lines + (columns ? height : 0), columns ? width : height,
            columns ? height : width, columns};
  }

  // A pixel less the bands of earlier rounds.
  DEVICE float at(int y, int x, bool is_banded) const {
    const float value = memory.images[y * width + x];
    return is_banded ? value - memory.lines[y].offset - memory.lines[height + x].offset : value;
  }
};
static_assert(sizeof(State) == 52 && sizeof(Line) == 120, "Change background_cuda.py too.");
__shared__ Image image;

// Gathers one block's samples, of the image or of its residual, and returns their number.
DEVICE int sample_block(int block, bool residual) {
  const Axis rows = grid.layout.rows, columns = grid.layout.columns;
  const int row = block / columns.blocks, column = block % columns.blocks;
  const int top = rows.start(row), tall = rows.size(row), left = columns.start(column),
            wide = columns.size(column);
  const SurfaceView level = view_of(LEVEL);
  const bool is_banded = image.state().is_banded;
  Few samples(work().few);
#pragma unroll 1
  for (int i = 0; i < rows.samples(); ++i) {
#pragma unroll 1
    for (int j = 0; j < columns.samples(); ++j) {
      const int y = top + rows.sample(tall, i), x = left + columns.sample(wide, j);
      if (!image.usable().at(y, x)) continue;
      samples.add(image.at(y, x, is_banded) - (residual ? level.at(y, x) : 0));
    }
  }
  return samples.count;
}

DEVICE int samples_a_block() { return grid.layout.rows.samples() * grid.layout.columns.samples(); }

// Sets the grid's values to the blocks' medians, and its weights to their usable shares.
ROUTINE void measure_levels() {
  const float most = max_of(grid.blocks(), [&](int block) {
    Few samples(work().few);
    samples.count = sample_block(block, false);
    work().values[block] = samples.median();
    return work().weights[block] = double(samples.count) / samples_a_block();
  });
  for_each(grid.blocks(), [&](int block) {
    if (float(work().weights[block]) < fmin(0.25f, most)) work().weights[block] = 0;
    if (!work().weights[block]) work().values[block] = 0;
  });
}

// Sets the grid's values to the blocks' spreads, and its weights to those that can be trusted.
ROUTINE void measure_spreads() {
  constexpr float FAR = 7, MOST_FAR = 0.2f;
  const int of_one_level = sum_of<int>(grid.blocks(), [&](int block) {
    Few samples(work().few);
    samples.count = sample_block(block, true);
    const float middle = samples.median();
#pragma unroll 1
    for (int i = 0; i < samples.count; ++i) samples[i] = fabsf(samples[i] - middle);
    const float deviation = work().values[block] = samples.median();
    int far = 0;
#pragma unroll 1
    for (int i = 0; i < samples.count; ++i) far += samples[i] > FAR * deviation;
    return work().chosen[block] = float(far) / samples_a_block() < MOST_FAR;
  });
  for_each(grid.blocks(), [&](int block) {
    const bool trusted = work().chosen[block] || 2 * of_one_level <= grid.blocks();
    work().weights[block] = trusted ? work().fits[0].weights[block] : 0;
  });
}

// Measures σ and the skew of the standardised image, in some of the pixels of a mask.
ROUTINE void measure_noise(Mask quiet) {
  const Pool values = Places(quiet).sample(image.memory.room, [](int y, int x) {
    const float residual = image.at(y, x, image.state().is_banded) - view_of(LEVEL).at(y, x);
    return residual * view_of(SPREAD).gain(y, x);
  });
  const Skew skew = skew_of(values);
  const float sigma = spread(values);
  once([&] { image.state().skew = skew, image.state().sigma = sigma ? sigma : 1; });
}

ROUTINE void measure_rough_noise() {
  constexpr double MOSTLY_QUIET = 0.7;
  const Mask gauge = image[GAUGE], usable = image.usable();
  within_blocks(gauge, usable.words, work().fits[0].weights);
  measure_noise(gauge);
  if (count_of(gauge) >= MOSTLY_QUIET * count_of(usable))
    gauge.fill([&](int i) { return usable[i]; });
}

// Thresholds the smoothed image, in the tiles whose peak is high enough.
ROUTINE void mark_suspects() {
  constexpr float ERRORS = 5.5f;
  const float* field = image.memory.blatant;
  const float limit =
      ERRORS * inlier_spread(Places(image[GAUGE]).sample(image.memory.room, [&](int y, int x) {
        return field[y * image.width + x];
      }));
  image[SPARE].fill_by_place([&](int y, int x) {
    const int tile = y / TILE_ROWS * SmoothedTile::across(image.width) + x / TILE_COLUMNS;
    return image.memory.peaks[tile] > limit ? FULL_WARP : 0;
  });
  const int count = mark_past(image[BRIGHT], image[SPARE].words, field, 1, limit) +
                    mark_past(image[DARK], image[SPARE].words, field, -1, limit);
  once([&] { image.state().has_objects = count > 0; });
}

// Marks the usable pixels that are not in an object, unless that is a strip along their line.
ROUTINE void mark_clear(bool columns) {
  image[CLEAR].fill([](int i) { return image.usable()[i]; });
  if (!image.state().has_objects) return;
  widen(image[SPARE], image[BRIGHT], 1);
  widen(image[SPARE + 1], image[DARK], 1);
  find_strips(image.way(columns), image.usable(), image[SPARE].words, image[SPARE + 1].words);
  const Mask clear = image[CLEAR];
  clear.fill_where(
      [&](int i) { return clear[i] & (image[SPARE][i] ^ image[SPARE + 1][i]); },
      [&](int y, int x) { return !image.way(columns).lines[columns ? x : y].is_strip; });
  clear.fill([&](int i) { return image.usable()[i] & ~clear[i]; });
}

ROUTINE Pool sample_lines(bool columns) {
  return find_middles(
      image.way(columns), image[CLEAR], work().few, image.memory.room, [&](int line, int i) {
        const float* residual = image.memory.residual;
        return columns ? residual[i * image.width + line] - image.memory.lines[i].fresh
                       : residual[line * image.width + i];
      });
}

// Finds all that `sum_lines` needs.
DEVICE void prepare_lines(bool columns) {
  for_each(image.way(columns).count, [&](int line) { image.way(columns).lines[line].fresh = 0; });
  if (!image.way(columns).can_be_banded()) return;
  mark_clear(columns);
  measure_lengths(image.way(!columns), image.usable());
  find_thirds(image.way(!columns), image.state().thirds);
  measure_lengths(image.way(columns), image[CLEAR]);
  const float reach = CLIP * spread(sample_lines(columns));
  once([&] { image.state().reach = reach; });
}

// Leaves out the places where strips of rows and of columns cross.
ROUTINE void exclude_crossings() {
  const Mask usable = image.usable();
#pragma unroll 1
  for (int columns = 0; columns < 2; ++columns) {
    if (!find_strips(image.way(columns), usable, image[BRIGHT].words, image[DARK].words)) return;
  }
  const Line *rows = image.memory.lines, *columns = rows + image.height;
  const Mask crossings = image[SPARE];
  crossings.fill_where(
      [&](int i) {
        return rows[i / usable.across()].is_strip ? usable.inside(i % usable.across()) : 0;
      },
      [&](int, int x) { return columns[x].is_strip; });
  widen(image[SPARE + 1], crossings, OBJECT_RIM);
  usable.fill([&](int i) { return usable[i] & ~image[SPARE + 1][i]; });
}

// Ends a round's search for bands, and tells whether it found any.
ROUTINE bool adopt_bands() {
  Line* lines = image.memory.lines;
  const bool columns = find_offsets(image.way(true), work().few, image.memory.room);
  const bool found = columns || image.state().has_fresh_rows;
  for_each(found ? image.height + image.width : 0,
           [&](int i) { lines[i].offset += lines[i].fresh; });
  once([&] { image.state().is_banded |= found, image.state().in_round = found; });
  return found;
}

// Writes the usable pixels that are not within the radius of a suspect.
ROUTINE void away_from_suspects(Mask out, int radius) {
  const Mask any = image[SPARE], usable = image.usable();
  any.fill([&](int i) { return image[BRIGHT][i] | image[DARK][i]; });
  if (image.state().has_objects) widen(image[SPARE + 1], any, radius);
  const Mask near = image.state().has_objects ? image[SPARE + 1] : any;
  out.fill([&](int i) { return usable[i] & ~near[i]; });
}

// The grid's values and weights are the blocks' means and shares.
DEVICE void fit_to_means() {
  constexpr int GAP_REACH = 8;
  Fit* fit = work().fits;
  const auto noise = [&](int block) {
    return expf(clip(work().surfaces[SPREAD].at_blocks[block], MOST_LOG_RATIO));
  };
  const float least = -max_of(grid.blocks(), [&](int block) { return -noise(block); });
  for_each(grid.blocks(), [&](int block) {
    const double share = work().weights[block], own = noise(block);
    fit->errors[block] = work().values[block] * own / work().surfaces[SPREAD].gain;
    work().values[block] = work().surfaces[LEVEL].at_blocks[block] + fit->errors[block];
    work().weights[block] = share >= 0.25 ? share * (least / own) * (least / own) : 0;
  });
  if (count_known(work().weights)) {
    refine(fit, work().values, ROUNDS);
    make_surface(LEVEL, fit);
  }
  for_each(grid.blocks(),
           [&](int i) { work().chosen[i] = fit->weights[i] > 0 || !work().weights[i]; });
  const Mask background = image.mask(image.memory.background), usable = image.usable();
  within_blocks(background, image[CLEAR].words, work().chosen);
  if (8ll * count_of(background) < count_of(usable))
    background.fill([&](int i) { return usable[i]; });
  if (image.state().has_objects && count_of(image.mask(image.memory.gaps))) {
    away_from_suspects(image[CLEAR], 1);
    widen(image[SPARE], image.mask(image.memory.gaps), GAP_REACH);
    background.fill(
        [&](int i) { return background[i] & (usable[i] &= image[CLEAR][i] | ~image[SPARE][i]); });
  }
  measure_noise(background);
}

// Gives the objects that SPARE marks their scores, and adds them to the blatant ones.
ROUTINE void score_objects(bool dark) {
  constexpr float MOST_BLATANT = 10;
  const Mask cores = image[SPARE];
  const int count = cores.count([&](int i) {
    image[BLATANT][i] |= cores[i];
    cores.for_each_bit(i, cores[i], [&](int y, int x) {
      const int place = y * image.width + x;
      image.memory.blatant[place] = clip(image.memory.even[place], MOST_BLATANT);
    });
    return cores[i];
  });
  once([&] { image.memory.has_blatant[dark] = count; });
}

DEVICE void set_objects_aside() {
  const bool is_whole = count_of(image.usable()) == image.height * image.width;
  once([&] {
    *image.memory.is_whole = is_whole;
    image.memory.has_blatant[0] = image.memory.has_blatant[1] = false;
  });
  if (!image.state().has_objects && !count_of(image[OUTLIERS])) return;
  image[BLATANT].fill([](int) { return 0; });
#pragma unroll 1
  for (int dark = 0; dark < 2; ++dark) {
    const float sign = dark ? -1 : 1;
    const float limit = small_limit(image[OUTLIERS], image.memory.even, sign, image.memory.room);
    mark_past(image[SPARE + 1], image[OUTLIERS].words, image.memory.even, sign, limit);
    small_objects(image[SPARE], image.memory.background);
    if (image.state().has_objects)
      add_wide_objects(image[SPARE], image.memory.even, sign, image[BRIGHT + dark].words);
    score_objects(dark);
  }
  widen(image[SPARE], image[BLATANT], OBJECT_RIM);
  const Mask rest = image[SPARE], background = image.mask(image.memory.background);
  if (rest.count([&](int i) { return rest[i] = background[i] & ~rest[i]; }))
    background.fill([&](int i) { return rest[i]; });
}

DEVICE void take_image(const Grids& grids, const Memory& memory) {
  take_grid(grids);
  once([&] { image = Image(memory, grids.layout, blockIdx.x); });
}

ROUTINE void start() {
  once([] { image.state() = {1}; });
  for_each(image.height + image.width, [](int line) { image.memory.lines[line].offset = 0; });
  image.usable().fill([](int i) { return image.memory.given_usable[i]; });
  tabulate_factors();
}

// In the next three kernels a block owns an image. Barriers order all its accesses.
KERNEL fit_roughly(const __grid_constant__ Grids grids, Memory memory, int again) {
  take_image(grids, memory);
  if (!again) start();
  if (!image.state().in_round) return;
  measure_levels();
  robust_fit(work().fits, work().fits + 1);
  make_surface(LEVEL, work().fits);
  measure_spreads();
  scale_spread(take_logs());
  plain_fit(work().fits + 2, work().values, work().weights);
  refine(work().fits + 2, work().values, 1);
  make_surface(SPREAD, work().fits + 2);
  measure_rough_noise();
}

KERNEL fit_finely(const __grid_constant__ Grids grids, Memory memory) {
  take_image(grids, memory);
  fit_to_means();
}

KERNEL tend_masks(const __grid_constant__ Grids grids, Memory memory, Stage stage) {
  take_image(grids, memory);
  if (stage == FINISH) return set_objects_aside();
  if (stage == BETWEEN_ROUNDS || stage == BEFORE_MEANS) {
    const bool found = image.state().in_round && adopt_bands();
    if (stage == BEFORE_MEANS) return away_from_suspects(image[CLEAR], OBJECT_RIM);
    if (found && image.state().has_objects) exclude_crossings();
    return;
  }
  if (!image.state().in_round) return;
  if (stage == BEFORE_ROWS) {
    mark_suspects();
  } else {
    const bool found = find_offsets(image.way(false), work().few, image.memory.room);
    once([&] { image.state().has_fresh_rows = found; });
  }
  prepare_lines(stage == BEFORE_COLUMNS);
}

DEVICE float middle_of(float a, float b, float c) { return fmax(fmin(a, c), fmin(b, fmax(a, c))); }

// A block owns 16×126 pixels, and a thread a column of them or of their mirrored rim. It writes the
// residual, and after a barrier the despeckled image.
KERNEL despeckle(const __grid_constant__ Grids grids, Memory memory) {
  constexpr int COLUMNS = THREADS - 2;
  const int height = grids.layout.rows.length, width = grids.layout.columns.length;
  const int across = ceil_div(width, COLUMNS), tiles = across * ceil_div(height, TILE_ROWS);
  const int number = blockIdx.x / tiles, top = blockIdx.x % tiles / across * TILE_ROWS;
  if (!memory.states[number].in_round) return;
  const Image own(memory, grids.layout, number);
  const int column = blockIdx.x % across * COLUMNS - 1 + threadIdx.x,
            rows = min(TILE_ROWS, height - top);
  const auto inside = [](int i, int length) {
    return max(0, min(mirrored(i, length), length - 1));
  };
  const int x = inside(column, width);
  const bool writes = threadIdx.x - 1 < COLUMNS && column < width;
  const Skew skew = own.state().skew;
  const float limit = MOST_PULL * (skew.matters() ? 1 : own.state().sigma);
  const SurfaceView level = view_of(grids, number, LEVEL), noise = view_of(grids, number, SPREAD);
  const bool is_banded = own.state().is_banded;
  float above = 0, here = 0;
#pragma unroll 1
  for (int row = -1; row <= rows && column <= width; ++row) {
    const int y = inside(top + row, height);
    float residual = 0, below = 0;
    if (own.usable().at(y, x)) {
      residual = own.at(y, x, is_banded) - level.at(y, x);
      below = residual * noise.gain(y, x);
      below = clip(skew.matters() ? skew.undone(below) : below, limit);
    }
    if (writes && u32(row) < rows) own.memory.residual[y * width + x] = residual;
    if (row > 0) tile_row(row - 1)[threadIdx.x] = middle_of(above, here, below);
    above = here;
    here = below;
  }
  __syncthreads();
#pragma unroll 1
  for (int row = 0; writes && row < rows; ++row) {
    const float* around = tile_row(row) + threadIdx.x;
    own.memory.even[(top + row) * width + x] = middle_of(around[-1], around[0], around[1]);
  }
}

// A block owns a tile.
KERNEL smooth_suspects(const __grid_constant__ Grids grids, Memory memory,
                       const __grid_constant__ Taps taps) {
  const int height = grids.layout.rows.length, width = grids.layout.columns.length;
  const SmoothedTile tile(height, width);
  if (!memory.states[tile.image].in_round) return;
  const i64 first = i64(tile.image) * height * width;
  __builtin_assume(memory.even + first != nullptr);
  const float own =
      smooth_tile<5>(memory.even + first, {nullptr, height, width}, taps, memory.blatant + first);
  const float peak = over_block<Greatest>(own);
  if (threadIdx.x == 0) memory.peaks[blockIdx.x] = peak;
}

// A thread owns one third or one piece of a line. Thirds get sums, and pieces means.
KERNEL sum_lines(const __grid_constant__ Grids grids, Memory memory, int columns) {
  const int count = columns ? grids.layout.columns.length : grids.layout.rows.length;
  const int blocks = ceil_div(count * PARTS, THREADS),
            item = blockIdx.x % blocks * THREADS + threadIdx.x;
  const Image own(memory, grids.layout, blockIdx.x / blocks);
  const Direction way = own.way(columns);
  const int part = item / count, number = item % count, piece = part - THIRDS;
  if (!own.state().in_round || !way.can_be_banded() || part >= PARTS) return;
  Line& line = way.lines[number];
  const bool is_third = piece < 0;
  const int start = is_third ? own.state().thirds[part] : piece * way.length / PIECES;
  const int end = is_third ? (line.length ? own.state().thirds[part + 1] : 0)
                           : (piece + 1) * way.length / PIECES;
  const float middle = is_third ? line.middle : 0,
              reach = is_third ? own.state().reach : infinity();
  const Mask mask = is_third ? own[CLEAR] : own.usable();
  const bool is_full = line.length == way.length;
  const int stride = columns ? own.width : 1;
  const float* pixel =
      own.memory.residual + (columns ? number : number * own.width) + start * stride;
  const Line* rows = columns && own.state().has_fresh_rows ? own.memory.lines : nullptr;
  float total = 0;
  int pixels = 0;
#pragma unroll 1
  for (int i = start; i < end; ++i, pixel += stride) {
    if (!is_full && !way.at(mask, number, i)) continue;
    total += clip(*pixel - (rows ? rows[i].fresh + middle : middle), reach);
    ++pixels;
  }
  line.sums[part] = is_third ? total + middle * pixels : total / max(pixels, 1);
  line.counts[part] = pixels;
}

KERNEL measure_blocks(const __grid_constant__ Grids grids, Memory memory) {
  const Strip strip(grids.layout);
  const Image own(memory, grids.layout, strip.image);
  const SurfaceView noise = view_of(grids, strip.image, SPREAD);
  const float reach = CLIP * own.state().sigma;
  const bool has_fresh = own.state().in_round;  // The second round found bands too.
  Work& work = grids.work[strip.image];
  strip.means(own[CLEAR], 1, work.values, work.weights, [&](int y, int x) {
    float residual = own.memory.residual[y * own.width + x];
    if (has_fresh) residual -= own.memory.lines[y].fresh + own.memory.lines[own.height + x].fresh;
    return clip(residual * noise.gain(y, x), reach);
  });
}

// A warp owns a row.
KERNEL write_residuals(const __grid_constant__ Grids grids, Memory memory) {
  const Row row(grids.layout.rows.length);
  if (row.y >= grids.layout.rows.length) return;
  const Image own(memory, grids.layout, row.image);
  const SurfaceView level = view_of(grids, row.image, LEVEL),
                    noise = view_of(grids, row.image, SPREAD);
  const bool is_banded = own.state().is_banded;
  const Skew skew = own.state().skew;
  const float scale = 1 / own.state().sigma;
  int i = row.y * own.usable().across();
#pragma unroll 1
  for (int x = lane(); x - lane() < own.width; x += 32, ++i) {
    float residual = 0, even = 0;
    if (own.usable()[i] >> lane() & 1) {
      const float scaled =
          (own.at(row.y, x, is_banded) - level.at(row.y, x)) * noise.gain(row.y, x);
      residual = scaled * scale;
      even = skew.matters() ? skew.undone(scaled) : residual;
    }
    const u32 outliers = __ballot_sync(FULL_WARP, fabsf(even) > OUTLIER_SIGMAS);
    if (lane() == 0) own[OUTLIERS][i] = outliers;
    if (x >= own.width) continue;
    own.memory.residual[row.y * own.width + x] = residual;
    own.memory.even[row.y * own.width + x] = even;
    own.memory.blatant[row.y * own.width + x] = 0;
  }
}
