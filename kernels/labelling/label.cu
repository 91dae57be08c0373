// Label images, numbered as SciPy numbers them. Until the last launch the image is itself the
// union-find forest: a black pixel holds an earlier pixel's index, and a white one holds -1.
// Launches: label_tiles, join_seams, mark_roots, a running sum of `counts`, number_pixels.
#include "tile.cuh"

// A block owns a tile. A thread marks the roots in its own word, and after the barrier writes one
// pixel of each of its warp's words.
KERNEL label_tiles(Batch batch, Grid grid, int* labels) {
  __shared__ Tile tile;
  const Place place(grid, blockIdx.x);
  const u32 word = threshold_word(batch, grid, place);
  tile.join(word, grid.connectivity);
  int node = threadIdx.x * NODES_PER_WORD;
  for (u32 starts = Tile::run_starts(word); starts; starts &= starts - 1, ++node) {
    const int root = find(tile.nodes, node, PARENT_BITS);
    const int position = threadIdx.x * 32 + __ffs(starts) - 1;
    ((volatile int*)tile.nodes)[node] = root == node ? position << 16 | root : root;
  }
  __syncthreads();  // Every node points at its root, and every root knows its first pixel.
  labels += i64(place.image) * grid.height * grid.width;
  const int top = place.row * TILE, left = place.column * TILE;
  for (int own = 32 * warp(); own < 32 * warp() + 32; ++own) {
    const int y = own / 2, x = own % 2 * 32 + lane();
    if (top + y >= grid.height || left + x >= grid.width) continue;
    int first_pixel = -1;
    if (tile.is_black(y, x)) {
      const int position = tile.nodes[tile.nodes[tile.node_at(y, x)] & PARENT_BITS] >> 16;
      first_pixel = (top + position / TILE) * grid.width + left + position % TILE;
    }
    labels[(top + y) * grid.width + left + x] = first_pixel;
  }
}

// A block owns a tile's top row and left column, and a thread one pixel. Only `unite` writes, and
// it never changes whether a pixel is black.
KERNEL join_seams(Grid grid, int* labels) {
  const Place place(grid, blockIdx.x);
  labels += i64(place.image) * grid.height * grid.width;
  join_seam(grid, place, labels, [&](int y, int x) {
    return ((volatile int*)labels)[y * grid.width + x] >= 0 ? y * grid.width + x : -1;
  });
}

// The pixel of one thread, where each image is padded to whole blocks.
struct Pixel {
  u32 image, index;
  i64 word;  // of 32 pixels, counted through the batch

  DEVICE Pixel(u32 blocks_per_image)
      : image(blockIdx.x / blocks_per_image),
        index(blockIdx.x % blocks_per_image * THREADS + threadIdx.x),
        word(i64(blockIdx.x) * WARPS + warp()) {}
};

// A thread owns a pixel and writes only that one. Roots are final, so each write is an ancestor.
KERNEL mark_roots(int* labels, u32 pixels, u32 blocks_per_image, u32* roots, int* counts) {
  const Pixel pixel(blocks_per_image);
  volatile int* forest = labels + i64(pixel.image) * pixels;
  const bool black = pixel.index < pixels && forest[pixel.index] >= 0;
  const int root = black ? find(forest, pixel.index) : -1;
  if (black) forest[pixel.index] = root;
  const u32 bits = __ballot_sync(FULL_WARP, root == int(pixel.index));
  if (lane() == 0) roots[pixel.word] = bits, counts[pixel.word] = __popc(bits);
}

// A thread owns a pixel, and touches no other. Its label is the number of roots up to its own.
KERNEL number_pixels(int* labels, u32 pixels, u32 blocks_per_image, const u32* roots,
                     const int* running_counts) {
  const Pixel pixel(blocks_per_image);
  if (pixel.index >= pixels) return;
  int& label = labels[i64(pixel.image) * pixels + pixel.index];
  const i64 first_word = i64(pixel.image) * blocks_per_image * WARPS;
  const int root = label, earlier_images = first_word ? running_counts[first_word - 1] : 0;
  if (root < 0) {
    label = 0;
  } else {
    const i64 word = first_word + root / 32;
    label = running_counts[word] - earlier_images - __popc(roots[word] & ~through(root % 32));
  }
}
