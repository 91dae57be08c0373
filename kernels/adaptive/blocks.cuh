// The grid of _adaptive/blocks.py, and the memory in which one thread block fits surfaces to it.
#pragma once
#include "robust.cuh"

constexpr int MAX_A_SIDE = 32, BLOCKS = MAX_A_SIDE * MAX_A_SIDE;
constexpr int FACTORS = 10;  // along each side: a step in the middle, then Legendre's polynomials
constexpr int STEPS = 3, TERMS = 48, DEGREES = 6;
constexpr int UP_TO_PLANES = 2, UP_TO_QUADRICS = 3;  // of those degrees

struct Axis {
  int length, blocks;

  DEVICE int start(int block) const { return block * length / blocks; }
  DEVICE int size(int block) const { return start(block + 1) - start(block); }
  DEVICE int block_of(int place) const { return ((place + 1) * blocks - 1) / length; }

  // A block has eight samples along each side, or all its pixels where the image is smaller.
  DEVICE int samples() const { return min(8, length); }
  DEVICE int sample(int size, int i) const { return length < 8 ? i : size * (2 * i + 1) >> 4; }

  // Calls visit(factor, value) for each factor at a pixel.
  template <class Visit>
  DEVICE void factors(int place, int count, Visit visit) const {
    const double t = (2.0 * place + 1) / length - 1;
    double before = 0, value = 1;
    visit(0, place + 0.5 < length / 2 ? -0.5 : 0.5);
#pragma unroll 1
    for (int degree = 0; degree < count - 1; ++degree) {
      visit(1 + degree, value);
      const double next = ((2 * degree + 1) * t * value - degree * before) / (degree + 1);
      before = value;
      value = next;
    }
  }

  // The block before a pixel, and the weight of the next one, for a line through both.
  DEVICE int between(int place, float& part) const {
    const float position = (place + 0.5f) * blocks / length - 0.5f;
    const int before = max(0, min(int(floorf(position)), blocks - 2));
    part = blocks > 1 ? position - before : 0;
    return before;
  }
};

struct Layout {
  Axis rows, columns;
  int ends[DEGREES];       // of the terms up to each degree that is tried
  int i[TERMS], j[TERMS];  // each term's factor down, and its factor across

  DEVICE int blocks() const { return rows.blocks * columns.blocks; }
};

using Values = double[BLOCKS];  // in raster order

struct Fit {
  Values errors, weights;
  double coefficients[TERMS];
  int first, end;  // of the terms that it uses
  // While its degree is chosen:
  double total, ridge;  // the weighted sum of squares, and what keeps needless terms small
  float least_cost;
  int known, best, padding;  // the blocks that have a weight, and the end of the cheapest terms
};

// What a pass over the pixels needs of a surface, besides its profiles.
struct Surface {
  Values at_blocks;
  int factors, is_local;
  float least_log, gain;  // if it is the logarithm of a spread
};

struct Work {
  double at_blocks[2][FACTORS][MAX_A_SIDE];  // the factors' means, down and across
  double by_row[FACTORS][FACTORS + 1][MAX_A_SIDE], normal[TERMS + 1][TERMS];
  Values values, weights, level, chosen, spare[3];
  Fit fits[3];
  Surface surfaces[2];
  u32 marks[6][MAX_A_SIDE];
  float pool[BLOCKS];
  Few::Room few;
};
static_assert(sizeof(Work) == 213912, "Change _WORK_BYTES in _adaptive/blocks_cuda.py too.");

constexpr int PROFILES = FACTORS + MAX_A_SIDE;

// The grid of a batch, and each image's memory for it.
struct Grids {
  Layout layout;
  Work* work;
  float* lines;  // [row][factor], and then for both surfaces [profile][column]

  DEVICE float* lines_of(i64 image) const {
    return lines +
           image * (i64(FACTORS) * layout.rows.length + 2ll * PROFILES * layout.columns.length);
  }
};

// The same for the image that a thread block is fitting.
struct Grid {
  Layout layout;
  Work* work;
  float* lines;

  DEVICE int blocks() const { return layout.blocks(); }
  DEVICE int down() const { return layout.rows.blocks; }
  DEVICE int across() const { return layout.columns.blocks; }
  DEVICE Mask marks(int number) const { return {work->marks[number], down(), across()}; }

  // Marks the blocks for which test(block) is true.
  template <class Test>
  DEVICE void mark(Mask out, Test test) const {
    out.fill_where([&](int) { return out.inside(0); },
                   [&](int y, int x) { return test(y * across() + x); });
  }
  DEVICE bool is_in(Mask mask, int block) const {
    return mask.at(block / across(), block % across());
  }

  template <class Term>
  DEVICE Pool pool(Term term) const {
    return pool_of(work->pool, blocks(), term);
  }
};
__shared__ Grid grid;

// Reading this anew at each use keeps it out of the registers that a call must preserve.
DEVICE Work& work() { return *grid.work; }

DEVICE void take_grid(const Grids& grids) {
  for_each(sizeof(Layout) / sizeof(int),
           [&](int i) { ((int*)&grid.layout)[i] = ((const int*)&grids.layout)[i]; });
  once([&] { grid.work = grids.work + blockIdx.x, grid.lines = grids.lines_of(blockIdx.x); });
}

// Fills the tables that depend only on the images' shape.
DEVICE void tabulate_factors() {
  for_each(grid.layout.rows.length, [](int y) {
    grid.layout.rows.factors(
        y, FACTORS, [&](int factor, double value) { grid.lines[y * FACTORS + factor] = value; });
  });
  for_each(2 * MAX_A_SIDE, [](int i) {
    const Axis axis = i < MAX_A_SIDE ? grid.layout.rows : grid.layout.columns;
    const int block = i % MAX_A_SIDE;
    double* means = &work().at_blocks[i / MAX_A_SIDE][0][block];
    for (int factor = 0; factor < FACTORS; ++factor) means[factor * MAX_A_SIDE] = 0;
    if (block >= axis.blocks) return;
    const double weight = 1.0 / axis.size(block);
#pragma unroll 1
    for (int place = axis.start(block); place < axis.start(block + 1); ++place) {
      axis.factors(place, FACTORS,
                   [&](int factor, double value) { means[factor * MAX_A_SIDE] += weight * value; });
    }
  });
}

// Replaces values by their Gaussian sums over the blocks around each block.
ROUTINE void sum_nearby(double* values, double* spare) {
  constexpr float WIDTH = 1.5f;
  __shared__ double near[MAX_A_SIDE];
  for_each(MAX_A_SIDE, [](int distance) {
    near[distance] = exp(-distance * distance / (2.0 * WIDTH * WIDTH));
  });
#pragma unroll 1
  for (int down = 0; down < 2; ++down) {
    const int stride = down ? grid.across() : 1, length = down ? grid.down() : grid.across();
    for_each(grid.blocks(), [&](int block) {
      const int own = block / stride % length;
      const double* line = (down ? spare : values) + block - own * stride;
      double total = 0;
#pragma unroll 1
      for (int other = 0; other < length; ++other)
        total += near[abs(other - own)] * line[other * stride];
      (down ? values : spare)[block] = total;
    });
  }
}

// Writes the part of a mask that lies in the blocks whose value is not 0.
ROUTINE void within_blocks(Mask out, const u32* mask, const double* chosen) {
  if (!sum_of<int>(grid.blocks(), [&](int block) { return !chosen[block]; })) {
    out.fill([&](int i) { return mask[i]; });
    return;
  }
  const Axis columns = grid.layout.columns;
  out.fill_by_place([&](int y, int x) {
    const double* row = chosen + grid.layout.rows.block_of(y) * columns.blocks;
    u32 bits = 0;
#pragma unroll 1
    for (int block = columns.block_of(x); block < columns.blocks && columns.start(block) < x + 32;
         ++block) {
      const u32 onwards = FULL_WARP << max(columns.start(block) - x, 0);
      bits = row[block] ? bits | onwards : bits & ~onwards;
    }
    return bits & mask[y * out.across() + (x >> 5)];
  });
}

// For a pass in which a thread block owns one row of an image's grid.
struct Strip {
  const Layout& layout;
  int image, row;

  DEVICE Strip(const Layout& layout)
      : layout(layout),
        image(blockIdx.x / layout.rows.blocks),
        row(blockIdx.x % layout.rows.blocks) {}

  // Writes each block's mean of term(y, x) over the usable pixels of every `row_step`-th row, and
  // their share. A thread sums a column, and after a barrier the columns of one block.
  template <class Term>
  DEVICE void means(Mask usable, int row_step, double* means, double* shares, Term term) const {
    __shared__ float2 of_column[THREADS];
    const int top = ceil_div(layout.rows.start(row), row_step) * row_step,
              bottom = layout.rows.start(row + 1);
    const int block = threadIdx.x, across = layout.columns.blocks;
    const int left = block < across ? layout.columns.start(block) : 0;
    const int right = block < across ? layout.columns.start(block + 1) : 0;
    double total = 0, count = 0;
#pragma unroll 1
    for (int first = 0; first < usable.width; first += THREADS) {
      const int x = first + threadIdx.x, end = x < usable.width ? bottom : 0;
      float2 own = {0, 0};
#pragma unroll 1
      for (int y = top; y < end; y += row_step) {
        if (usable.at(y, x)) own = {own.x + term(y, x), own.y + 1};
      }
      __syncthreads();
      of_column[threadIdx.x] = own;
      __syncthreads();
#pragma unroll 1
      for (int i = max(left - first, 0); i < min(right - first, THREADS); ++i) {
        total += of_column[i].x;
        count += of_column[i].y;
      }
    }
    if (block >= across) return;
    means[row * across + block] = total / fmax(count, 1.0);
    if (shares)
      shares[row * across + block] = count / ceil_div(bottom - top, row_step) / (right - left);
  }
};
