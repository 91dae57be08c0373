// The table of clusters, with no label image.
// Launches: find_runs, join_runs, sum_runs, count_roots, then start_rows, add_runs, finish_rows.
#include "../common/block.cuh"
#include "../common/rows.cuh"
#include "../common/values.cuh"
#include "forest.cuh"

struct Table {
  i64 *image, *label, *size;
  int* box;
  double *centroid, *peak, *mass;
};

KERNEL find_runs(Batch batch, Grid grid, Forest forest) {
  const Place place(grid, blockIdx.x);
  plant_runs(threshold_word(batch, grid, place), grid, place, forest);
}

// The clusters that start in a word, and those of them that are kept.
DEVICE int2 roots_in(const Word& word, const Grid& grid, i64 min_size) {
  int2 count = {0, 0};
  word.for_each_run(grid, [&](int node, int) {
    if (word.parent[node] != node) return;
    ++count.x;
    count.y += word.size[node] >= min_size;
  });
  return count;
}

KERNEL sum_runs(Grid grid, Forest forest) {
  const Word word(grid, forest);
  word.for_each_run(grid, [&](int node, int) { word.add_to_root(node); });
}

// Returns the sums over the block's earlier threads, and adds those over all to `total`.
DEVICE int2 sums_before(int2 own, int2& total) {
  __shared__ int2 of_warp[WARPS];
  int2 before = {warp_sum_before(own.x), warp_sum_before(own.y)};
  __syncthreads();
  if (lane() == 31) of_warp[warp()] = {before.x + own.x, before.y + own.y};
  __syncthreads();
  before = {before.x + total.x, before.y + total.y};
  for (int other = 0; other < WARPS; ++other) {
    if (other < warp()) before = {before.x + of_warp[other].x, before.y + of_warp[other].y};
    total = {total.x + of_warp[other].x, total.y + of_warp[other].y};
  }
  return before;
}

// Each block writes its own counts. The last to finish turns them all into running sums, and puts
// the totals after them.
KERNEL count_roots(Grid grid, Forest forest, i64 min_size) {
  int2 total = {0, 0};
  sums_before(roots_in(Word(grid, forest), grid, min_size), total);
  volatile int2* counts = forest.before;
  if (threadIdx.x == 0) counts[blockIdx.x].x = total.x, counts[blockIdx.x].y = total.y;
  if (!is_last_block(forest.blocks_done, gridDim.x)) return;
  total = {0, 0};
  for (u32 block = threadIdx.x; block - threadIdx.x <= gridDim.x; block += THREADS) {
    const bool real = block < gridDim.x;
    const int2 before =
        sums_before({real ? counts[block].x : 0, real ? counts[block].y : 0}, total);
    if (block <= gridDim.x) counts[block].x = before.x, counts[block].y = before.y;
  }
}

// A thread writes only the rows of the clusters that start in its word.
KERNEL start_rows(Grid grid, Forest forest, i64 min_size, i64 first_image, Table table) {
  const Word word(grid, forest);
  int2 total = forest.before[blockIdx.x], next = sums_before(roots_in(word, grid, min_size), total);
  next.x -= forest.before[word.first_block].x;
  word.for_each_run(grid, [&](int node, int bit) {
    if (word.parent[node] != node) return;
    const int label = ++next.x, size = word.size[node];
    const i64 row = word.size[node] = size >= min_size ? next.y++ : -1;
    if (row < 0) return;
    table.image[row] = first_image + word.image;
    table.label[row] = label;
    table.size[row] = size;
    ((int4*)table.box)[row] = {word.y, word.x + bit, word.y + 1, word.x + bit + 1};
    table.centroid[2 * row] = table.centroid[2 * row + 1] = table.mass[row] = 0;
    ((u64*)table.peak)[row] = 0;  // Until the last launch it is a key, as atomicMax needs.
  });
}

// Runs meet only in atomics. Values are negated for dark clusters.
KERNEL add_runs(Batch batch, Grid grid, Forest forest, double sign, const char* medians,
                const i64* white_pixels, Table table) {
  const Word word(grid, forest);
  if (!word.bits) return;
  const double level =
      white_pixels[word.image] ? read_exactly(medians + word.image * PIXEL_BYTES) : 0;
  const char* pixels = batch.pixels.at(word.image, word.y, word.x);
  word.for_each_run(grid, [&](int node, int bit) {
    const i64 row = word.size[word.parent[node]];
    if (row < 0) return;
    const int length = word.run_length(bit), x = word.x + bit;
    const char* address = pixels + bit * batch.pixels.column_stride;
    double mass = 0, peak = -infinity();
#pragma unroll 1
    for (int i = 0; i < length; ++i, address += batch.pixels.column_stride) {
      const double value = read_exactly(address);
      mass += value - level;
      peak = fmax(peak, sign * value);
    }
    atomicMin(table.box + 4 * row + 1, x);
    atomicMax(table.box + 4 * row + 2, word.y + 1);
    atomicMax(table.box + 4 * row + 3, x + length);
    atomicAdd(table.centroid + 2 * row, double(word.y * length));
    atomicAdd(table.centroid + 2 * row + 1, double(x * length + length * (length - 1) / 2));
    atomicAdd(table.mass + row, sign * mass);
    atomicMax((u64*)table.peak + row, key_of(peak));
  });
}

// A thread owns a row.
KERNEL finish_rows(int rows, double sign, Table table) {
  const i64 row = blockIdx.x * THREADS + threadIdx.x;
  if (row >= rows) return;
  table.centroid[2 * row] /= table.size[row];
  table.centroid[2 * row + 1] /= table.size[row];
  ((u64*)table.peak)[row] = __double_as_longlong(sign * value_of(((u64*)table.peak)[row]));
}
