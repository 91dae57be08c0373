// Union-find over whole images. A node is a run of black pixels within one word, and is named by
// its first pixel, so `parent` and `size` are touched only there.
#pragma once
#include "tile.cuh"

struct Forest {
  u32* words;    // [image][row][word]
  int* parent;   // [image][pixel]
  int* size;     // likewise. From start_rows on, a root's is its row of the table, or -1.
  int2* before;  // for each block of words: the clusters, and the kept ones, in earlier blocks
  int* blocks_done;
};

DEVICE int words_across(const Grid& grid) { return ceil_div(grid.width, 32); }

// A block owns a tile, and a thread one word. Barriers part the unions, the sums, the roots'
// exchange of their size for their place, and the reading of that.
DEVICE void plant_runs(u32 word, const Grid& grid, const Place& place, const Forest& forest) {
  __shared__ Tile tile;
  tile.join(word, grid.connectivity);
  tile.add_up_runs(word);
  __syncthreads();
  const int top = place.row * TILE, left = place.column * TILE;
  const int y = top + threadIdx.x / 2, x = left + threadIdx.x % 2 * 32;
  const i64 image = i64(place.image) * grid.height * grid.width,
            own = image + i64(y) * grid.width + x;
  if (inside_image(grid, place)) {
    forest.words[(i64(place.image) * grid.height + y) * words_across(grid) + x / 32] = word;
  }
  int node = threadIdx.x * NODES_PER_WORD;
  for (u32 starts = Tile::run_starts(word); starts; starts &= starts - 1, ++node) {
    const int bit = __ffs(starts) - 1, entry = ((volatile int*)tile.nodes)[node];
    const int root = find(tile.nodes, node, PARENT_BITS);
    forest.size[own + bit] = root == node ? entry >> 16 : 0;
    ((volatile int*)tile.nodes)[node] = root == node ? (threadIdx.x * 32 + bit) << 16 | root : root;
  }
  __syncthreads();
  node = threadIdx.x * NODES_PER_WORD;
  for (u32 starts = Tile::run_starts(word); starts; starts &= starts - 1, ++node) {
    const int first = tile.nodes[tile.nodes[node] & PARENT_BITS] >> 16;
    forest.parent[own + __ffs(starts) - 1] =
        (top + first / TILE) * grid.width + left + first % TILE;
  }
}

// A block owns a tile's top row and left column, and a thread one pixel. Only `unite` writes.
KERNEL join_runs(Grid grid, Forest forest) {
  const Place place(grid, blockIdx.x);
  const u32* words = forest.words + i64(place.image) * grid.height * words_across(grid);
  join_seam(grid, place, forest.parent + i64(place.image) * grid.height * grid.width,
            [&](int y, int x) {
              const u32 word = words[y * words_across(grid) + x / 32];
              const int first = 31 - __clz(Tile::run_starts(word) & through(x % 32));
              return word >> x % 32 & 1 ? y * grid.width + x / 32 * 32 + first : -1;
            });
}

// The word of one thread, where each image is padded to whole blocks.
struct Word {
  int image, y, x, first_block;
  u32 bits;
  int *parent, *size;  // of its image

  DEVICE Word(const Grid& grid, const Forest& forest) {
    const int across = words_across(grid), count = grid.height * across;
    const int blocks = ceil_div(count, THREADS),
              index = blockIdx.x % blocks * THREADS + threadIdx.x;
    image = blockIdx.x / blocks;
    first_block = image * blocks;
    y = index / across;
    x = index % across * 32;
    bits = index < count ? forest.words[i64(image) * count + index] : 0;
    parent = forest.parent + i64(image) * grid.height * grid.width;
    size = forest.size + i64(image) * grid.height * grid.width;
  }

  DEVICE int run_length(int first_bit) const { return __clz(__brev(~(bits >> first_bit))); }

  // Points a run at its root and adds its size there, unless it is one. Roots must be final, so
  // each write is an ancestor. Only roots are added to, and only others are read.
  DEVICE bool add_to_root(int node) const {
    const int root = find(parent, node);
    if (root == node) return false;
    ((volatile int*)parent)[node] = root;
    if (size[node]) atomicAdd(size + root, size[node]);
    return true;
  }

  // Calls visit(node, bit) for each run.
  template <class Visit>
  DEVICE void for_each_run(const Grid& grid, Visit visit) const {
    for (u32 starts = Tile::run_starts(bits); starts; starts &= starts - 1) {
      const int bit = __ffs(starts) - 1;
      visit(y * grid.width + x + bit, bit);
    }
  }
};
