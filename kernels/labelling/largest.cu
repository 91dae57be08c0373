// The largest cluster of each image, in three launches and with no label image:
// measure_tiles (or measure_words, or simulate_tiles), join_borders, sum_borders. `largest` starts
// at zero.
#include "philox.cuh"
#include "tile.cuh"

enum Side { TOP, BOTTOM, LEFT, RIGHT, SIDES };
constexpr int BORDER_CLUSTERS = PY(_labelling.cuda.BORDER_CLUSTERS);
constexpr int EXPORTED = 0x8000;
constexpr int NO_STOP = PY(_runtime.batch.NO_STOP);

// What the tiles leave for the later launches. Cluster 0 of a tile is unused: its size is the
// count.
struct Borders {
  u8* rims;     // [tile][side][TILE]: the tile's cluster at that pixel, or 0 for white
  int* parent;  // [tile][BORDER_CLUSTERS], indices into the same array
  int* size;    // likewise

  DEVICE int cluster(int tile, int side, int along) const {
    const int local = rims[(i64(tile) * SIDES + side) * TILE + along];
    return local ? tile * BORDER_CLUSTERS + local : 0;
  }
};

// Returns the root at a rim pixel, or -1 if it is white or no tile lies on that side.
DEVICE int root_on_rim(const Tile& tile, const Grid& grid, const Place& place, int slot) {
  const int side = slot / TILE, along = slot % TILE, across = side % 2 * (TILE - 1);
  const bool sideways = side >= LEFT;
  const int neighbour = (sideways ? place.column : place.row) + (side % 2 ? 1 : -1);
  if (neighbour < 0 || neighbour >= (sideways ? grid.tiles_across : grid.tiles_down)) return -1;
  const int y = sideways ? along : across, x = sideways ? across : along;
  return tile.is_black(y, x) ? find(tile.nodes, tile.node_at(y, x), PARENT_BITS) : -1;
}

// A block owns a tile, and a thread one word and two rim pixels. Roots are final before sizes are
// added, and sizes before they are exported. The one thread that sets a root's flag exports it.
DEVICE void measure(u32 word, const Grid& grid, const Place& place, Borders borders, int* largest) {
  __shared__ Tile tile;
  __shared__ int exported, block_best;
  if (threadIdx.x == 0) exported = block_best = 0;
  tile.join(word, grid.connectivity);
  const int best = tile.add_up_runs(word);
  if (best > *(volatile int*)&block_best) atomicMax(&block_best, best);
  __syncthreads();  // All sizes are complete.
  if (threadIdx.x == 0) atomicMax(largest + place.image, min(block_best, grid.stop_at));
  if (grid.tiles() == 1) return;

  const int first = blockIdx.x * BORDER_CLUSTERS;
  int roots[2];
#pragma unroll
  for (int i = 0; i < 2; ++i) {
    const int root = roots[i] = root_on_rim(tile, grid, place, threadIdx.x + i * THREADS);
    const int entry = root < 0 ? EXPORTED : atomicOr(tile.nodes + root, EXPORTED);
    if (entry & EXPORTED) continue;
    const int local = atomicAdd(&exported, 1) + 1;
    borders.parent[first + local] = first + local;
    borders.size[first + local] = entry >> 16;
    atomicExch(tile.nodes + root, local << 16 | EXPORTED | root);
  }
  __syncthreads();  // Every border root holds its number.
  u8* rim = borders.rims + i64(blockIdx.x) * SIDES * TILE + threadIdx.x;
#pragma unroll
  for (int i = 0; i < 2; ++i) rim[i * THREADS] = roots[i] < 0 ? 0 : tile.nodes[roots[i]] >> 16;
  if (threadIdx.x == 0) borders.size[first] = exported;
}

// Once an image has reached stop_at its result is final, and every later block may leave.
DEVICE bool has_stopped(const Grid& grid, const volatile int* result) {
  return grid.stop_at != NO_STOP && *result >= grid.stop_at;
}

KERNEL measure_tiles(Batch batch, Grid grid, Borders borders, int* largest) {
  const Place place(grid, blockIdx.x);
  if (grid.stop_at != NO_STOP) {
    if (__syncthreads_or(threadIdx.x == 0 && has_stopped(grid, largest + place.image))) return;
  }
  measure(threshold_word(batch, grid, place), grid, place, borders, largest);
}

// `words` is [tile][thread]: pixels that are thresholded already.
KERNEL measure_words(const u32* words, Grid grid, Borders borders, int* largest) {
  const u32 word = words[i64(blockIdx.x) * THREADS + threadIdx.x];
  measure(word, grid, Place(grid, blockIdx.x), borders, largest);
}

// `kept` is null, or has a bit for each pixel that is not excluded, in rows of whole words.
KERNEL simulate_tiles(u64 first_trial, u64 seed, u64 level, const u32* kept, Grid grid,
                      Borders borders, int* largest) {
  const Place place(grid, blockIdx.x);
  const u32 row = place.row * TILE + threadIdx.x / 2;
  const u32 index = row * ((grid.width + 31) / 32) + 2 * place.column + threadIdx.x % 2;
  u32 wanted = inside_image(grid, place);
  if (wanted && kept) wanted &= kept[index];
  const u32 word = draw_word(index, first_trial + place.image, seed, level, wanted);
  measure(word, grid, place, borders, largest);
}

// A block owns a tile's top and left rims, and a thread one pixel of them. Only `unite` writes.
KERNEL join_borders(Grid grid, Borders borders, const int* largest) {
  const Place place(grid, blockIdx.x);
  const bool sideways = threadIdx.x >= TILE;
  const int tile = blockIdx.x, along = threadIdx.x % TILE;
  if (has_stopped(grid, largest + place.image) || (sideways ? place.column : place.row) == 0)
    return;
  const int other_tile = tile - (sideways ? 1 : grid.tiles_across);
  const int other_side = sideways ? RIGHT : BOTTOM;
  const int here = borders.cluster(tile, sideways ? LEFT : TOP, along);
  const int facing = borders.cluster(other_tile, other_side, along);
  // Both shuffles must run in every lane.
  const bool repeated = (__shfl_up_sync(FULL_WARP, here, 1) == here) &
                        (__shfl_up_sync(FULL_WARP, facing, 1) == facing) & (lane() > 0);
  if (!here) return;
  if (facing) {  // It also touches both diagonal neighbours, if they are black.
    if (!repeated) unite(borders.parent, here, facing);
    return;
  }
  for (int step = -1; step <= 1; step += 2) {
    if (grid.connectivity < (step < 0 ? 6 : 8)) break;
    const int at = along + step, turn = at < 0 ? -1 : at / TILE;
    // Diagonals through a tile's corner belong to the top rims.
    if (turn && (sideways || u32(place.column + turn) >= u32(grid.tiles_across))) continue;
    const int diagonal = borders.cluster(other_tile + turn, other_side, at & (TILE - 1));
    if (diagonal) unite(borders.parent, here, diagonal);
  }
}

// A warp owns a tile, and a lane one of its border clusters at a time. Roots are final, only roots
// are added to, and only other clusters' sizes are read. The last addition sees the total.
KERNEL sum_borders(Grid grid, Borders borders, int tiles, int* largest) {
  const int tile = blockIdx.x * WARPS + warp();
  if (tile >= tiles) return;
  int* result = largest + tile / grid.tiles();
  if (__any_sync(FULL_WARP, has_stopped(grid, result))) return;
  const int first = tile * BORDER_CLUSTERS, count = borders.size[first];
  int best = 0;
  for (int start = 1; start <= count; start += 32) {
    const int cluster = first + start + lane();
    const int root = start + lane() <= count ? find(borders.parent, cluster) : cluster;
    int size = root == cluster ? 0 : borders.size[cluster];
    // A large object makes one root hot, and it is the earliest: add to it once for the warp.
    const bool hot = root == -warp_max(-root);
    const int hot_size = warp_sum(hot ? size : 0);
    const int leader = __ffs(__ballot_sync(FULL_WARP, hot)) - 1;
    if (hot) size = lane() == leader ? hot_size : 0;
    if (size) best = max(best, atomicAdd(borders.size + root, size) + size);
  }
  best = warp_max(best);
  if (lane() == 0 && best) atomicMax(result, min(best, grid.stop_at));
}
