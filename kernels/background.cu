// The background and the plain objects, as _steps/background.py defines them, whose constants
// these are.
//
// `fit` does all that needs only samples, sums or masks, with a block for each image. Between its
// launches, the other kernels pass over the pixels. None of those writes what another thread reads.
// The rough fit and the search for bands run twice, the second time only for banded images.
#include "bands.cuh"
#include "objects.cuh"
#include "outliers.cuh"
#include "smoothing.cuh"
#include "surfaces.cuh"

enum Stage { START, BEFORE_ROWS, BEFORE_COLUMNS, AGAIN, BEFORE_MEANS, FINE, FINISH };
enum Plane { BRIGHT, DARK, GAUGE, CLEAR, OUTLIERS, BLATANT, SPARE, PLANES = SPARE + 4 };
constexpr int OBJECT_RIM = 3;

struct State {
  int in_round, is_banded, has_objects;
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
  DEVICE float at(int y, int x) const {
    const float value = memory.images[y * width + x];
    return state().is_banded ? value - memory.lines[y].offset - memory.lines[height + x].offset
                             : value;
  }
};
__shared__ Image image;

// Gathers one block's samples, of the image or of its residual, and returns their number.
ROUTINE int sample_block(int block, bool residual) {
  const Axis rows = grid.layout.rows, columns = grid.layout.columns;
  const int row = block / columns.blocks, column = block % columns.blocks;
  const int top = rows.start(row), tall = rows.size(row), left = columns.start(column),
            wide = columns.size(column);
  const int down = rows.samples(), across = columns.samples();
  Few samples(grid.work->few);
#pragma unroll 1
  for (int i = 0; i < down; ++i) {
    const int y = top + tall * (2 * i + 1) / (2 * down);
    const SurfaceRow level = row_of(LEVEL, residual ? y : 0);
#pragma unroll 1
    for (int j = 0; j < across; ++j) {
      const int x = left + wide * (2 * j + 1) / (2 * across);
      if (image.usable().at(y, x)) samples.add(image.at(y, x) - (residual ? level.at(x) : 0));
    }
  }
  return samples.count;
}

DEVICE int samples_a_block() { return grid.layout.rows.samples() * grid.layout.columns.samples(); }

ROUTINE void fit_rough_level() {
  Work& work = *grid.work;
  const float most = max_of(grid.blocks(), [&](int block) {
    Few samples(work.few);
    samples.count = sample_block(block, false);
    work.values[block] = samples.median();
    return work.weights[block] = double(samples.count) / samples_a_block();
  });
  for_each(grid.blocks(), [&](int block) {
    if (float(work.weights[block]) < fmin(0.25f, most)) work.weights[block] = 0;
    if (!work.weights[block]) work.values[block] = 0;
  });
  robust_fit(work.fits, work.fits + 1);
  make_surface(LEVEL, work.fits);
}

ROUTINE void fit_rough_spread() {
  constexpr float FAR = 7, MOST_FAR = 0.2f;
  Work& work = *grid.work;
  const int of_one_level = sum_of<int>(grid.blocks(), [&](int block) {
    Few samples(work.few);
    samples.count = sample_block(block, true);
    const float middle = samples.median();
#pragma unroll 1
    for (int i = 0; i < samples.count; ++i) samples[i] = fabsf(samples[i] - middle);
    const float deviation = work.values[block] = samples.median();
    int far = 0;
#pragma unroll 1
    for (int i = 0; i < samples.count; ++i) far += samples[i] > FAR * deviation;
    return work.chosen[block] = float(far) / samples_a_block() < MOST_FAR;
  });
  for_each(grid.blocks(), [&](int block) {
    work.weights[block] =
        work.fits[0].weights[block] * (2 * of_one_level > grid.blocks() ? work.chosen[block] : 1);
  });
  const float factor = fit_logs(work.fits + 2);
  refine(work.fits + 2, work.values, 1);
  make_surface(SPREAD, work.fits + 2);
  scale_spread(factor);
}

// Measures σ and the skew of the standardised image, in some of the pixels of a mask.
ROUTINE void measure_noise(Mask quiet) {
  const Pool values = Places(quiet).sample(image.memory.room, [](int y, int x) {
    const float residual = image.at(y, x) - row_of(LEVEL, y).at(x);
    return residual * row_of(SPREAD, y).gain(x);
  });
  const Skew skew = skew_of(values);
  const float sigma = spread(values);
  once([&] { image.state().skew = skew, image.state().sigma = sigma ? sigma : 1; });
}

ROUTINE void fit_roughly() {
  constexpr double MOSTLY_QUIET = 0.7;
  fit_rough_level();
  fit_rough_spread();
  const Mask gauge = image[GAUGE], usable = image.usable();
  within_blocks(gauge, usable.words, grid.work->fits[0].weights);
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

// Finds all that `sum_lines` needs.
ROUTINE void prepare_lines(bool columns) {
  const Direction way = image.way(columns);
  const Mask usable = image.usable(), clear = image[CLEAR], bright = image[SPARE],
             dark = image[SPARE + 1];
  for_each(way.count, [&](int line) { way.lines[line].fresh = 0; });
  if (!way.can_be_banded()) return;
  clear.fill([&](int i) { return usable[i]; });
  if (image.state().has_objects) {
    widen(bright, image[BRIGHT], 1);
    widen(dark, image[DARK], 1);
    find_strips(way, usable, bright.words, dark.words);
    clear.fill_where([&](int i) { return usable[i] & (bright[i] ^ dark[i]); },
                     [&](int y, int x) { return !way.lines[columns ? x : y].is_strip; });
    clear.fill([&](int i) { return usable[i] & ~clear[i]; });
  }
  measure_lengths(image.way(!columns), usable);
  find_thirds(image.way(!columns), image.state().thirds);
  const float reach =
      find_middles(way, clear, grid.work->few, image.memory.room, [&](int line, int i) {
        const float* residual = image.memory.residual;
        return columns ? residual[i * image.width + line] - image.memory.lines[i].fresh
                       : residual[line * image.width + i];
      });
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
  const bool columns = find_offsets(image.way(true), grid.work->few, image.memory.room);
  const bool found = columns || image.state().in_round == 2;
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
ROUTINE void fit_finely() {
  constexpr int GAP_REACH = 8;
  Work& work = *grid.work;
  Fit* fit = work.fits;
  const auto noise = [&](int block) {
    return expf(clip(work.surfaces[SPREAD].at_blocks[block], MOST_LOG_RATIO));
  };
  const float least = -max_of(grid.blocks(), [&](int block) { return -noise(block); });
  for_each(grid.blocks(), [&](int block) {
    const double share = work.weights[block], own = noise(block);
    fit->errors[block] = work.values[block] * own / work.surfaces[SPREAD].gain;
    work.values[block] = work.surfaces[LEVEL].at_blocks[block] + fit->errors[block];
    work.weights[block] = share >= 0.25 ? share * (least / own) * (least / own) : 0;
  });
  if (count_known(work.weights)) {
    refine(fit, work.values, ROUNDS);
    make_surface(LEVEL, fit);
  }
  for_each(grid.blocks(), [&](int i) { work.chosen[i] = fit->weights[i] > 0 || !work.weights[i]; });
  const Mask background = image.mask(image.memory.background), usable = image.usable();
  within_blocks(background, image[CLEAR].words, work.chosen);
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

ROUTINE void set_objects_aside() {
  constexpr float MOST_BLATANT = 10;
  const Memory& memory = image.memory;
  const Mask blatant = image[BLATANT], cores = image[SPARE],
             background = image.mask(memory.background);
  const bool has_any = image.state().has_objects || count_of(image[OUTLIERS]);
  blatant.fill([](int) { return 0; });
#pragma unroll 1
  for (int dark = 0; dark < 2; ++dark) {
    int count = 0;
    if (has_any) {
      small_objects(cores, cores.next(1).words, memory.even, dark ? -1 : 1, image[OUTLIERS].words,
                    background.words, memory.room);
      if (image.state().has_objects)
        add_wide_objects(cores, cores.next(1).words, memory.even, dark ? -1 : 1,
                         image[BRIGHT + dark].words);
      count = cores.count([&](int i) {
        blatant[i] |= cores[i];
        cores.for_each_bit(i, cores[i], [&](int y, int x) {
          memory.blatant[y * image.width + x] =
              clip(memory.even[y * image.width + x], MOST_BLATANT);
        });
        return cores[i];
      });
    }
    once([&] { memory.has_blatant[dark] = count; });
  }
  const bool is_whole = count_of(image.usable()) == image.height * image.width;
  once([&] { *memory.is_whole = is_whole; });
  if (!memory.has_blatant[0] && !memory.has_blatant[1]) return;
  widen(cores, blatant, OBJECT_RIM);
  if (cores.count([&](int i) { return cores[i] = background[i] & ~cores[i]; }))
    background.fill([&](int i) { return cores[i]; });
}

// A block owns an image. Barriers order all its accesses.
KERNEL fit(const __grid_constant__ Grids grids, Memory memory, Stage stage) {
  take_grid(grids);
  once([&] { image = Image(memory, grids.layout, blockIdx.x); });
  if (stage == START) {
    once([] { image.state() = {1}, grid.work->surfaces[LEVEL].is_local = false; });
    for_each(image.height + image.width, [](int line) { image.memory.lines[line].offset = 0; });
    image.usable().fill([](int i) { return image.memory.given_usable[i]; });
    tabulate_factors();
    fit_roughly();
  } else if (stage == BEFORE_ROWS && image.state().in_round) {
    mark_suspects();
    prepare_lines(false);
  } else if (stage == BEFORE_COLUMNS && image.state().in_round) {
    if (find_offsets(image.way(false), grid.work->few, image.memory.room))
      once([] { image.state().in_round = 2; });
    prepare_lines(true);
  } else if (stage == AGAIN && adopt_bands()) {
    if (image.state().has_objects) exclude_crossings();
    fit_roughly();
  } else if (stage == BEFORE_MEANS) {
    if (image.state().in_round) adopt_bands();
    away_from_suspects(image[CLEAR], OBJECT_RIM);
  } else if (stage == FINE) {
    fit_finely();
  } else if (stage == FINISH) {
    set_objects_aside();
  }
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
  float above = 0, here = 0;
#pragma unroll 1
  for (int row = -1; row <= rows && column <= width; ++row) {
    const int y = inside(top + row, height);
    float residual = 0, below = 0;
    if (own.usable().at(y, x)) {
      residual = own.at(y, x) - row_of(grids, number, LEVEL, y).at(x);
      below = residual * row_of(grids, number, SPREAD, y).gain(x);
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
  const float own = smooth_tile<5>(tile, memory.even + first, {nullptr, height, width}, taps,
                                   memory.blatant + first);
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
  float total = 0;
  int pixels = 0;
#pragma unroll 1
  for (int i = start; i < end; ++i) {
    const int y = columns ? i : number, x = columns ? number : i;
    if (!mask.at(y, x)) continue;
    total += clip(
        own.memory.residual[y * own.width + x] - (columns ? own.memory.lines[y].fresh : 0) - middle,
        reach);
    ++pixels;
  }
  line.sums[part] = is_third ? total + middle * pixels : total / max(pixels, 1);
  line.counts[part] = pixels;
}

KERNEL measure_blocks(const __grid_constant__ Grids grids, Memory memory) {
  constexpr float CLIP = 3;
  const BlockOfWarp item(grids.layout);
  const Image own(memory, grids.layout, item.image);
  const float reach = CLIP * own.state().sigma;
  const bool has_fresh = own.state().in_round;  // The second round found bands too.
  Work& work = grids.work[item.image];
  item.mean(grids.layout, own[CLEAR], 1, work.values, work.weights, [&](int y, int x) {
    float residual = own.memory.residual[y * own.width + x];
    if (has_fresh) residual -= own.memory.lines[y].fresh + own.memory.lines[own.height + x].fresh;
    return clip(residual * row_of(grids, item.image, SPREAD, y).gain(x), reach);
  });
}

// A warp owns a row.
KERNEL write_residuals(const __grid_constant__ Grids grids, Memory memory) {
  const Row row(grids.layout.rows.length);
  if (row.y >= grids.layout.rows.length) return;
  const Image own(memory, grids.layout, row.image);
  const SurfaceRow level = row_of(grids, row.image, LEVEL, row.y),
                   noise = row_of(grids, row.image, SPREAD, row.y);
  const Skew skew = own.state().skew;
  const float scale = 1 / own.state().sigma;
  int i = row.y * own.usable().across();
#pragma unroll 1
  for (int x = lane(); x - lane() < own.width; x += 32, ++i) {
    float residual = 0, even = 0;
    if (own.usable()[i] >> lane() & 1) {
      const float scaled = (own.at(row.y, x) - level.at(x)) * noise.gain(x);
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
