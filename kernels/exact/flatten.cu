// `flatten`, as _exact/flatten.py defines it.
//
// `fit` does all that needs only samples or sums, with a block for each image. Between its four
// launches, the other kernels pass over the pixels. None of those writes what another thread reads.
#include "mesh.cuh"

enum Stage { START, AFTER_ROWS, AFTER_COLUMNS, FINISH };
constexpr int MIN_BAND = PY(_exact.flatten.MIN_BAND);
constexpr int CHANCE_BITS = PY(_numerics.dither.CHANCE_BITS);
constexpr int REACH = PY(_exact.flatten.REACH);
constexpr i64 BLOCK_ARRAYS = PY(_exact.cuda.BLOCK_ARRAYS);
constexpr i64 LINE_ARRAYS = PY(_exact.cuda.LINE_ARRAYS);
constexpr int LOADS_IN_FLIGHT = 8 / sizeof(Real);  // Doubles take twice the registers.

struct State {
  double centre, step, reach;
  u32 salt, banded;  // a bit for the rows, and one for the columns
};

struct Memory {
  Real *pixels, *units;  // From the second launch on, the pixels lack the first surface.
  State* states;
  double* by_block;
  Real *pooled, *by_line;
  Taps *surfaces, *gains;
};

// One image's share of the memory.
struct Image {
  const Batch& batch;
  const Mesh& mesh;
  const MeshTables& tables;
  const Memory& memory;
  int number;

  DEVICE State& state() const { return memory.states[number]; }
  DEVICE i64 row_start(int y) const { return (i64(number) * mesh.height + y) * mesh.width; }

  // The surface, the values to fit, the spreads, the first surface, and three to spare.
  DEVICE double* by_block(int i) const {
    return memory.by_block + (BLOCK_ARRAYS * number + i) * mesh.blocks();
  }

  // For the rows and then the columns: offsets, new offsets, and means of even and of odd pixels.
  DEVICE Real* by_line(int i) const {
    return memory.by_line + (LINE_ARRAYS * number + i) * (mesh.height + mesh.width);
  }

  DEVICE Taps* profiles(Taps* of_all) const {
    return of_all + i64(number) * mesh.intervals() * mesh.width;
  }
  DEVICE const Taps* profile(Taps* of_all, int y) const {
    return profiles(of_all) + i64(tables.first_row[y]) * mesh.width;
  }

  DEVICE Real centred(const State& state, int y, int x) const {
    const Real value = value_at(batch, number, y, x) - Real(state.centre);
    if (!state.step) return value;
    const u32 chance = scrambled(state.salt + y * mesh.width + x) >> (32 - CHANCE_BITS);
    const Real uniform = Real(chance) * (1.0f / (1 << CHANCE_BITS));
    return value + (uniform - 0.5f) * Real(state.step);
  }

  // The whole surface in the first two launches, and afterwards its change since then.
  DEVICE Real surface(int y, int x) const {
    return tables.row_weights[y].times(profile(memory.surfaces, y)[x]);
  }

  DEVICE Real first_residual(int y, int x) const { return centred(state(), y, x) - surface(y, x); }

  DEVICE Real residual(int y, int x, bool refitted) const {
    const Real value =
        memory.pixels[row_start(y) + x] - by_line(0)[y] - by_line(0)[mesh.height + x];
    return refitted ? value - surface(y, x) : value;
  }
};

// One step from zero towards Huber's mean.
struct ClippedMean {
  Real pull = 0;
  int inside = 0;

  DEVICE void add(Real value, Real reach) {
    if (value == value) pull += fmin(fmax(value, -reach), reach);
    inside += fabs(value) <= reach;
  }
  DEVICE Real of(int count) const { return pull / fmax(float(inside), count / 2.0f); }
  DEVICE ClippedMean over_warp() const { return {warp_sum(pull), warp_sum(inside)}; }
};

DEVICE Real or_zero(Real value) { return value == value ? value : 0; }

// Fills the pool with some samples of all blocks, and returns their number and their median.
template <class Read>
DEVICE Real pooled_median(const Image& image, Real*& pool, int& count, Read read) {
  const Mesh& mesh = image.mesh;
  count = ceil_div(mesh.blocks() * SAMPLES, mesh.pooling_step);
  pool = image.memory.pooled + i64(image.number) * count;
  for_each(count, [&](int i) {
    const int sample = i * mesh.pooling_step;
    const int2 place = mesh.sample(sample / SAMPLES, sample % SAMPLES);
    pool[i] = read(place.y, place.x);
  });
  const int numbers = count_numbers(pool, count);
  const Real middle = numbers ? select(pool, count, numbers / 2) : 0;
  return is_finite(middle) ? middle : 0;
}

DEVICE void start(const Image& image) {
  constexpr int PIXELS_FOR_A_TIE = PY(_exact.flatten.PIXELS_FOR_A_TIE);
  constexpr int SALT_FACTOR = PY(_exact.flatten.SALT_FACTOR);
  const Mesh& mesh = image.mesh;
  const auto read = [&](int y, int x) { return value_at(image.batch, image.number, y, x); };
  Real* pool;
  int count;
  const Real centre = pooled_median(image, pool, count, read);
  const int below = sum_of<int>(count, [&](int i) { return pool[i] < centre; });
  const int equal = sum_of<int>(count, [&](int i) { return pool[i] == centre; });
  Real step = 0;
  if (PIXELS_FOR_A_TIE * (equal - 1) > count_numbers(pool, count)) {
    const auto nearness = [&](Real value) {
      return value == centre ? not_a_number() : -fabs(value - centre);
    };
    step = -max_of<Real>(count, [&](int i) { return nearness(pool[i]); });
    if (!is_finite(step)) {
      const auto of_pixel = [&](int i) { return nearness(read(i / mesh.width, i % mesh.width)); };
      step = -max_of<Real>(mesh.height * mesh.width, of_pixel);
    }
  }
  const u32 salt = scrambled(below + SALT_FACTOR * equal);
  if (threadIdx.x == 0) image.state() = {centre, is_finite(step) ? step : 0, 0, salt, 0};
  for_each(mesh.height + mesh.width, [&](int line) { image.by_line(0)[line] = 0; });
  for_each(mesh.blocks(), [&](int block) { image.by_block(0)[block] = 0; });
  for_each(mesh.intervals() * mesh.width,
           [&](int i) { image.profiles(image.memory.surfaces)[i] = {}; });
}

// Adopts the new offsets of the rows or of the columns, if those are banded.
DEVICE bool adopt_bands(const Image& image, bool columns) {
  constexpr int NEAR_LAG = PY(_exact.flatten.BAND_LAGS[0]);
  constexpr int FAR_LAG = PY(_exact.flatten.BAND_LAGS[1]);
  constexpr float BAND_Z_LIMIT = PY(_exact.flatten.BAND_Z_LIMIT);
  constexpr float DEAD_LINE = PY(_exact.flatten.DEAD_LINE);
  const Mesh& mesh = image.mesh;
  const int lines = columns ? mesh.width : mesh.height, first = columns ? mesh.height : 0;
  if ((columns ? mesh.height : mesh.width) < MIN_BAND || lines < MIN_BAND / 2) return false;
  const Real *even = image.by_line(2) + first, *odd = image.by_line(3) + first;
  const Real furthest =
      max_of<Real>(lines, [&](int i) { return fmin(fabs(even[i]), fabs(odd[i])); });
  bool banded = furthest > DEAD_LINE * image.state().reach;
#pragma unroll 1
  for (int lag = NEAR_LAG; lag <= FAR_LAG; lag += FAR_LAG - NEAR_LAG) {
    const auto clipped_steps = [&](int sign, Real most) {
      return sum_of<Real>(lines - lag, [&](int i) {
        return fmin(fabs(even[i + lag] - even[i] + sign * (odd[i + lag] - odd[i])), most);
      });
    };
    const Real most = 2 * clipped_steps(-1, infinity()) / (lines - lag);
    banded |= clipped_steps(1, most) > (1 + BAND_Z_LIMIT * rsqrtf(lines)) * clipped_steps(-1, most);
  }
  if (!banded) return false;
  if (threadIdx.x == 0) image.state().banded |= 1 << columns;
  for_each(lines, [&](int i) { image.by_line(0)[first + i] = image.by_line(1)[first + i]; });
  return true;
}

// A block owns an image. Barriers order all its accesses.
KERNEL fit(Batch batch, Mesh mesh, MeshTables tables, Memory memory, Stage stage) {
  constexpr double MAX_LOG_GAIN = PY(_exact.flatten.MAX_LOG_GAIN);
  const Image image = {batch, mesh, tables, memory, int(blockIdx.x)};
  const int count = mesh.blocks();
  if (stage == START) start(image);
  bool changed = stage == START;
  if (stage == AFTER_ROWS || stage == AFTER_COLUMNS)
    changed = adopt_bands(image, stage == AFTER_COLUMNS);
  const int fits = stage == AFTER_ROWS ? 0 : stage == AFTER_COLUMNS ? image.state().banded != 0 : 2;

  const auto residual_at = [&](int y, int x, bool refitted) {
    return stage == START ? image.first_residual(y, x) : image.residual(y, x, refitted);
  };

  // At the finish, the first fit is to the blocks' means, and the second to their spreads.
#pragma unroll 1
  for (int turn = 0; turn < fits; ++turn) {
    const bool of_spreads = stage == FINISH && turn == 1;
    double *values = image.by_block(1), *surface = image.by_block(of_spreads ? 2 : 0);
#pragma unroll 1
    for (int block = warp(); block < count && stage != FINISH; block += WARPS) {
      const int2 place = mesh.sample(block, lane());
      const Real middle = warp_median(residual_at(place.y, place.x, false));
      if (lane() == 0) values[block] = middle;
    }
    for_each(count, [&](int block) {
      if (of_spreads) values[block] = logf(REACH * image.by_block(2)[block] / image.state().reach);
      if (!of_spreads) values[block] += surface[block];
    });
    const int terms = of_spreads ? mesh.spread_terms : mesh.surface_terms;
    smooth(mesh, tables.terms, terms, mesh.local && !of_spreads, values, surface,
           image.by_block(4));
    for_each(count, [&](int block) {
      double& first_surface = image.by_block(3)[block];
      values[block] = of_spreads ? expf(-fmin(fmax(surface[block], -MAX_LOG_GAIN), MAX_LOG_GAIN))
                      : stage == START ? first_surface = surface[block]
                                       : surface[block] - first_surface;
    });
    interpolate_across(mesh, tables, values,
                       image.profiles(of_spreads ? memory.gains : memory.surfaces));
  }

  if (stage == FINISH || !(changed || fits)) return;
  Real* pool;
  int pooled;
  const auto size_at = [&](int y, int x) { return fabs(residual_at(y, x, fits > 0)); };
  const Real middle = pooled_median(image, pool, pooled, size_at);
  if (threadIdx.x == 0) image.state().reach = REACH * middle;
}

// The image and the item of each warp, where `count` items of each image fill whole blocks.
DEVICE int2 warps_item(int count) {
  const int blocks = ceil_div(count, WARPS);
  return {int(blockIdx.x % blocks) * WARPS + warp(), int(blockIdx.x / blocks)};
}

// A warp owns a row. It writes the pixels too. A lane's pixels are all even or all odd.
KERNEL measure_rows(Batch batch, Mesh mesh, MeshTables tables, Memory memory) {
  const int2 item = warps_item(mesh.height);
  const Image image = {batch, mesh, tables, memory, item.y};
  const int y = item.x;
  if (y >= mesh.height) return;
  const State state = image.state();
  const Real middle =
      or_zero(warp_median(image.first_residual(y, sample_place(lane(), mesh.width, 1))));
  const Taps weights = tables.row_weights[y], *profile = image.profile(memory.surfaces, y);
  const Real reach = state.reach;
  Real* row = memory.pixels + image.row_start(y);
  ClippedMean own, around_middle;
#pragma unroll LOADS_IN_FLIGHT
  for (int x = lane(); x < mesh.width; x += 32) {
    const Real value = row[x] = image.centred(state, y, x) - weights.times(profile[x]);
    own.add(value, reach);
    around_middle.add(value - middle, reach);
  }
  const ClippedMean even = (lane() % 2 ? ClippedMean() : own).over_warp();
  const ClippedMean odd = (lane() % 2 ? own : ClippedMean()).over_warp();
  around_middle = around_middle.over_warp();
  if (lane()) return;
  image.by_line(1)[y] = middle + around_middle.of(mesh.width);
  image.by_line(2)[y] = even.of((mesh.width + 1) / 2);
  image.by_line(3)[y] = odd.of(mesh.width / 2);
}

// Adds up a column's sums from the warps of one parity, or from all with a `parity` of -1.
DEVICE ClippedMean over_warps(ClippedMean own, int parity) {
  __shared__ Real pulls[WARPS][32];
  __shared__ int insides[WARPS][32];
  __syncthreads();
  pulls[warp()][lane()] = own.pull;
  insides[warp()][lane()] = own.inside;
  __syncthreads();
  ClippedMean sum;
  for (int other = 0; other < WARPS; ++other) {
    if (parity >= 0 && other % 2 != parity) continue;
    sum.pull += pulls[other][lane()];
    sum.inside += insides[other][lane()];
  }
  return sum;
}

// A block owns 32 columns, a lane one of them, and a warp every fourth row.
KERNEL measure_columns(Batch batch, Mesh mesh, MeshTables tables, Memory memory) {
  __shared__ Real middles[32];
  const int blocks = ceil_div(mesh.width, 32), left = blockIdx.x % blocks * 32, x = left + lane();
  const Image image = {batch, mesh, tables, memory, int(blockIdx.x / blocks)};
#pragma unroll 1
  for (int column = warp(); column < 32 && left + column < mesh.width; column += WARPS) {
    const Real middle =
        warp_median(image.residual(sample_place(lane(), mesh.height, 1), left + column, false));
    if (lane() == 0) middles[column] = or_zero(middle);
  }
  __syncthreads();
  const bool inside = x < mesh.width;
  const Real reach = image.state().reach, middle = inside ? middles[lane()] : 0;
  const Real *pixel = memory.pixels + image.row_start(warp()) + x, *offsets = image.by_line(0);
  ClippedMean own, around_middle;
#pragma unroll 4
  for (int y = inside ? warp() : mesh.height; y < mesh.height; y += WARPS) {
    const Real value = *pixel - offsets[y];
    pixel += WARPS * mesh.width;
    own.add(value, reach);
    around_middle.add(value - middle, reach);
  }
  const ClippedMean even = over_warps(own, 0), odd = over_warps(own, 1);
  around_middle = over_warps(around_middle, -1);
  if (warp() || !inside) return;
  image.by_line(1)[mesh.height + x] = middle + around_middle.of(mesh.height);
  image.by_line(2)[mesh.height + x] = even.of((mesh.height + 1) / 2);
  image.by_line(3)[mesh.height + x] = odd.of(mesh.height / 2);
}

// A warp owns one block of the mesh.
KERNEL measure_blocks(Batch batch, Mesh mesh, MeshTables tables, Memory memory) {
  constexpr float SPREAD_CLIP = PY(_exact.flatten.SPREAD_CLIP);
  const int2 item = warps_item(mesh.blocks());
  const Image image = {batch, mesh, tables, memory, item.y};
  const int block = item.x;
  if (block >= mesh.blocks()) return;
  const int2 place = mesh.sample(block, lane());
  const bool banded = image.state().banded;
  const Real reach = image.state().reach,
             rough = warp_median(fabs(image.residual(place.y, place.x, banded)));
  const Real limit = SPREAD_CLIP * (rough == rough ? rough : reach / REACH);
  const int top = mesh.top + block / mesh.across * mesh.tall;
  const int left = mesh.left + block % mesh.across * mesh.wide;
  ClippedMean mean;
  Real sizes = 0;
  int usable = 0;
  // Narrow blocks take several rows at a time.
  const int columns = min(mesh.wide, 32), rows = 32 / columns, first_row = lane() / columns;
  for (int x = left + lane() % columns; x < left + mesh.wide && first_row < rows; x += 32) {
    const Real* pixel = memory.pixels + image.row_start(top + first_row) + x;
#pragma unroll LOADS_IN_FLIGHT
    for (int y = top + first_row; y < top + mesh.tall; y += rows, pixel += rows * mesh.width) {
      const Real value = banded ? image.residual(y, x, true) : *pixel;
      mean.add(value, reach);
      if (value != value) continue;
      sizes += fmin(fabs(value), limit);
      ++usable;
    }
  }
  mean = mean.over_warp();
  sizes = warp_sum(sizes);
  usable = warp_sum(usable);
  if (lane()) return;
  const int pixels = mesh.tall * mesh.wide;
  const bool enough = usable >= max(MIN_SAMPLES, pixels / PY(_exact.flatten.PIXELS_FOR_A_USABLE));
  image.by_block(1)[block] = enough ? mean.of(pixels) : not_a_number();
  image.by_block(2)[block] = enough ? sizes / usable : not_a_number();
}

// Writes the final offsets as the new ones. The first blocks own rows, and the others columns.
KERNEL polish_bands(Batch batch, Mesh mesh, MeshTables tables, Memory memory) {
  const int for_rows = ceil_div(mesh.height, WARPS), blocks = for_rows + ceil_div(mesh.width, 32);
  const Image image = {batch, mesh, tables, memory, int(blockIdx.x / blocks)};
  const int block = blockIdx.x % blocks;
  const bool columns = block >= for_rows, banded = image.state().banded >> columns & 1;
  const int line = columns ? (block - for_rows) * 32 + lane() : block * WARPS + warp();
  const int length = columns ? mesh.height : mesh.width;
  const bool inside = line < (columns ? mesh.width : mesh.height);
  const Real reach = image.state().reach;
  ClippedMean mean;
  if (banded) {
#pragma unroll 1
    for (int i = columns ? warp() : lane(); inside && i < length; i += columns ? WARPS : 32) {
      mean.add(image.residual(columns ? i : line, columns ? line : i, true), reach);
    }
    mean = columns ? over_warps(mean, -1) : mean.over_warp();
  }
  const int at = line + (columns ? mesh.height : 0);
  if (inside && (columns ? warp() : lane()) == 0) {
    image.by_line(1)[at] = image.by_line(0)[at] + mean.of(length);
  }
}

// A warp owns a row, and a thread writes only the pixels that it has read.
KERNEL write_residuals(Batch batch, Mesh mesh, MeshTables tables, Memory memory) {
  const int2 item = warps_item(mesh.height);
  const Image image = {batch, mesh, tables, memory, item.y};
  const int y = item.x;
  if (y >= mesh.height) return;
  const Taps weights = tables.row_weights[y];
  const Taps *surface = image.profile(memory.surfaces, y), *gains = image.profile(memory.gains, y);
  const Real offset = image.by_line(1)[y], *columns = image.by_line(1) + mesh.height;
  Real *row = memory.pixels + image.row_start(y), *units = memory.units + image.row_start(y);
#pragma unroll 2
  for (int x = lane(); x < mesh.width; x += 32) {
    const Real gain = weights.times(gains[x]);
    row[x] = (row[x] - weights.times(surface[x]) - offset - columns[x]) * gain;
    units[x] = 1 / gain;
  }
}
