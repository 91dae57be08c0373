// `largest_clusters` of _video/stages/clusters.py. Its table has a fixed length, so nothing waits.
// Launches: find_changes, join_runs, choose_largest, describe_largest.
#include "../common/block.cuh"
#include "../labelling/forest.cuh"

constexpr int MAX_CLUSTERS = PY(_video.stages.clusters.MAX_CLUSTERS);

struct Row {
  u64 row_sum, column_sum;
  int top, left, bottom, right, size, strong;
};

// The clusters' first pixels, in no order.
struct Roots {
  volatile int* nodes;
  int* count;
};

KERNEL find_changes(Batch batch, Grid grid, Forest forest, Roots roots) {
  if (blockIdx.x == 0 && threadIdx.x == 0) *forest.blocks_done = *roots.count = 0;
  const Place place(grid, blockIdx.x);
  plant_runs(threshold_word(batch, grid, place), grid, place, forest);
}

// The last block to finish sees all sizes. It gives each of the largest clusters a row, and puts
// -1 - row in place of its size.
KERNEL choose_largest(Grid grid, Forest forest, Roots roots, Row* table) {
  __shared__ u64 chosen[MAX_CLUSTERS];
  __shared__ int taken;
  const Word word(grid, forest);
  word.for_each_run(grid, [&](int node, int) {
    if (!word.add_to_root(node)) roots.nodes[atomicAdd(roots.count, 1)] = node;
  });
  if (!is_last_block(forest.blocks_done, gridDim.x)) return;
  volatile int* size = forest.size;
  const int count = *(volatile int*)roots.count;
  // Of equal sizes the first has the greatest key.
  const auto read = [=](int i, u64& key) {
    const int node = roots.nodes[i];
    key = u64(size[node]) << 32 | ~u32(node);
    return true;
  };
  const u64 least = count > MAX_CLUSTERS ? select_key<u64>(count, count - MAX_CLUSTERS, read) : 0;
  once([&] { taken = 0; });
  for_each(count, [&](int i) {
    u64 key;
    if (read(i, key) && key >= least) chosen[atomicAdd(&taken, 1)] = key;
  });
  for_each(MAX_CLUSTERS, [&](int i) {
    if (i >= taken) {
      table[i] = {};
      return;
    }
    int row = 0;
    for (int other = 0; other < taken; ++other) row += chosen[other] > chosen[i];
    table[row] = {0, 0, grid.height, grid.width, 0, 0, int(chosen[i] >> 32), 0};
    size[~u32(chosen[i])] = -1 - row;
  });
}

// Runs meet only in atomics.
KERNEL describe_largest(const u8* image, int threshold, Grid grid, Forest forest, Row* table) {
  const Word word(grid, forest);
  word.for_each_run(grid, [&](int node, int bit) {
    const int size = word.size[word.parent[node]];
    if (size >= 0) return;
    Row& row = table[-1 - size];
    const int length = word.run_length(bit), x = word.x + bit;
    int strong = 0;
#pragma unroll 1
    for (int i = 0; i < length; ++i) strong += image[node + i] > threshold;
    atomicAdd(&row.row_sum, u64(word.y) * length);
    atomicAdd(&row.column_sum, u64(x) * length + length * (length - 1) / 2);
    atomicMin(&row.top, word.y);
    atomicMin(&row.left, x);
    atomicMax(&row.bottom, word.y + 1);
    atomicMax(&row.right, x + length);
    if (strong) atomicAdd(&row.strong, strong);
  });
}
