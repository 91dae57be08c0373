// Clusters inside one tile, in shared memory.
//
// A block owns a tile of 64×64 pixels. Thread t owns word t: the 32 pixels of row t / 2 in the left
// or right half, as bits. Each run of black bits in a word is a node, and nodes are numbered in
// raster order, so a root is its cluster's first run.
#pragma once
#include "../common/pixels.cuh"
#include "union_find.cuh"

constexpr int TILE = PY(_runtime.cuda.arguments.TILE);
constexpr int NODES_PER_WORD = 17;   // A word has at most 16 runs; an odd stride spreads the banks.
constexpr int PARENT_BITS = 0x7fff;  // After the unions, a root's upper bits are free for data.

// Divides by multiplying, since a GPU has no instruction for division. It holds 2^40 / divisor,
// rounded up, and is exact while dividend × divisor is at most 2^40.
struct Reciprocal {
  u32 low, high;

  DEVICE int times(u32 dividend) const { return dividend * (u64(high) << 32 | low) >> 40; }
};

struct Grid {
  int height, width, tiles_down, tiles_across, connectivity, stop_at;
  Reciprocal of_tiles, of_tiles_across;

  DEVICE int tiles() const { return tiles_down * tiles_across; }
};

// Where a tile lies. Tiles are numbered through the whole batch, in raster order.
struct Place {
  int image, index, row, column;

  DEVICE Place(const Grid& grid, u32 tile)
      : image(grid.of_tiles.times(tile)),
        index(tile - image * grid.tiles()),
        row(grid.of_tiles_across.times(index)),
        column(index - row * grid.tiles_across) {}
};

struct Tile {
  u32 words[THREADS];
  int nodes[THREADS * NODES_PER_WORD];

  DEVICE static u32 run_starts(u32 word) { return word & ~(word << 1); }

  DEVICE bool is_black(int y, int x) const { return words[2 * y + x / 32] >> x % 32 & 1; }

  DEVICE int node_at(int y, int x) const {
    const int word = 2 * y + x / 32;
    return word * NODES_PER_WORD + __popc(run_starts(words[word]) & through(x % 32)) - 1;
  }

  // Unites this thread's pixels that are set in `edges` with the pixels at (-1, shift) from them.
  DEVICE void unite_diagonally(u32 edges, int shift) {
    const int y = threadIdx.x / 2, left = threadIdx.x % 2 * 32;
    for (; edges; edges &= edges - 1) {
      const int x = left + __ffs(edges) - 1;
      unite(nodes, node_at(y, x), node_at(y - 1, x + shift));
    }
  }

  // Every thread of the block calls this with its word. All unions are done when it returns.
  DEVICE void join(u32 word, int connectivity) {
    const int own = threadIdx.x, first = own * NODES_PER_WORD;
    const bool right_half = own % 2;
    words[own] = word;
#pragma unroll 1
    for (int run = __popc(run_starts(word)); run--;) nodes[first + run] = first + run;
    __syncthreads();  // All nodes exist.
    const u32 beside = words[own ^ 1];
    const u32 here_left = word << 1 | (right_half ? beside >> 31 : 0);
    if (word & here_left & 1) unite(nodes, first, node_at(own / 2, 31));
    if (own >= 2) {
      const u32 above = words[own - 2], above_beside = words[(own - 2) ^ 1];
      const u32 above_left = above << 1 | (right_half ? above_beside >> 31 : 0);
      // An edge is skipped wherever the pixels next to it already make the same connection.
      for (u32 edges = word & above & ~(here_left & above_left); edges; edges &= edges - 1) {
        const u32 so_far = edges ^ (edges - 1);
        unite(nodes, first - 1 + __popc(run_starts(word) & so_far),
              first - 1 - 2 * NODES_PER_WORD + __popc(run_starts(above) & so_far));
      }
      if (connectivity >= 6) unite_diagonally(word & above_left & ~above & ~here_left, -1);
      if (connectivity == 8) {
        const u32 here_right = word >> 1 | (right_half ? 0 : beside << 31);
        const u32 above_right = above >> 1 | (right_half ? 0 : above_beside << 31);
        unite_diagonally(word & above_right & ~above & ~here_right, 1);
      }
    }
    __syncthreads();  // All roots are final.
  }

  // Adds each run's length to the upper half of its root. The last addition to a root sees the
  // total. Returns the greatest sum that this thread saw.
  DEVICE int add_up_runs(u32 word) {
    int best = 0, node = threadIdx.x * NODES_PER_WORD;
    for (; word; ++node) {
      const u32 later_runs = word & (word + (word & -word));
      const int length = __popc(word ^ later_runs), root = find(nodes, node, PARENT_BITS);
      best = max(best, (atomicAdd(nodes + root, length << 16) >> 16) + length);
      word = later_runs;
    }
    return best;
  }
};

// Returns this thread's word of the pixels that pass `test`. A warp reads 32 adjacent pixels at a
// time, so loads are coalesced, and a ballot hands them to the lane that owns them.
template <class Test>
DEVICE u32 gather_word(const Strided& source, const Grid& grid, const Place& place, Test test) {
  constexpr int ROWS = TILE / WARPS;
  const int top = place.row * TILE + warp() * ROWS, rows = min(ROWS, grid.height - top);
  u32 word = 0;
#pragma unroll
  for (int half = 0; half < 2; ++half) {
    const int left = place.column * TILE + 32 * half;
    if (left >= grid.width) break;
    const char* address = source.at(place.image, top, left + lane());
    if (rows == ROWS && left + 32 <= grid.width) {
      __syncwarp();  // Known to be together, the lanes can start all their loads before they vote.
#pragma unroll
      for (int row = 0; row < ROWS; ++row, address += source.row_stride) {
        const u32 bits = __ballot_sync(FULL_WARP, test(address));
        if (lane() == 2 * row + half) word = bits;
      }
      continue;
    }
    const bool inside = left + lane() < grid.width;
#pragma unroll 1
    for (int row = 0; row < rows; ++row, address += source.row_stride) {
      const u32 bits = __ballot_sync(FULL_WARP, inside && test(address));
      if (lane() == 2 * row + half) word = bits;
    }
  }
  return word;
}

// The bits of this thread's word that lie inside the image.
DEVICE u32 inside_image(const Grid& grid, const Place& place) {
  const int columns = grid.width - place.column * TILE - int(threadIdx.x % 2) * 32;
  const bool inside = columns > 0 && place.row * TILE + int(threadIdx.x / 2) < grid.height;
  return inside ? through(min(columns, 32) - 1) : 0;
}

DEVICE u32 not_excluded(const Batch& batch, const Grid& grid, const Place& place) {
  if (!batch.exclude.data) return FULL_WARP;
  return gather_word(batch.exclude, grid, place, [](const char* flag) { return !__ldg(flag); });
}

// Tells whether the tile's rows are whole and lie in aligned pieces of 16 bytes.
DEVICE bool has_wide_rows(const Strided& source, const Grid& grid, const Place& place) {
  const i64 offsets = i64(source.data) | source.image_stride | source.row_stride;
  return source.column_stride == 1 && !(offsets & 15) && (place.column + 1) * TILE <= grid.width;
}

// Applies a rule to four one-byte pixels at once, and returns their four bits.
DEVICE u32 test_four(u32 pixels, u32 lows, u32 spans) {
  constexpr u32 TOPS = 0x80808080u;  // Setting a byte's top bit keeps a borrow inside it.
  const u32 offsets = ((pixels | TOPS) - (lows & ~TOPS)) ^ ((pixels ^ ~lows) & TOPS);
  const u32 rest_fits = (spans | TOPS) - (offsets & ~TOPS);
  const u32 fits = ((~offsets & spans) | (~(offsets ^ spans) & rest_fits)) & TOPS;
  return fits * 0x00204081u >> 28;  // The product gathers the four top bits.
}

// With one-byte pixels a thread can load its own word in two pieces, and needs no ballots.
DEVICE u32 load_word(const Strided& source, const Grid& grid, const Place& place,
                     const Rule& rule) {
  const int y = place.row * TILE + threadIdx.x / 2;
  if (y >= grid.height) return 0;
  const uint4* pieces =
      (const uint4*)source.at(place.image, y, place.column * TILE) + threadIdx.x % 2 * 2;
  const uint4 left = __ldg(pieces), right = __ldg(pieces + 1);
  const u32 fours[8] = {left.x, left.y, left.z, left.w, right.x, right.y, right.z, right.w};
  const u32 lows = u8(rule.low) * 0x01010101u, spans = u8(rule.span) * 0x01010101u;
  u32 word = 0;
#pragma unroll
  for (int i = 0; i < 8; ++i) word |= test_four(fours[i], lows, spans) << 4 * i;
  return word;
}

DEVICE u32 threshold_word(const Batch& batch, const Grid& grid, const Place& place) {
  const Rule rule = batch.rules ? batch.rules[place.image] : batch.rule;
  if (!rule.any) return 0;
  if (PIXEL_BYTES == 1 && has_wide_rows(batch.pixels, grid, place)) {
    return load_word(batch.pixels, grid, place, rule) & not_excluded(batch, grid, place);
  }
  const auto folded = [rule](const char* address) { return rule.holds(read_pixel(address)); };
  const auto plain = [rule](const char* address) {
    return Bits(read_pixel(address) - Bits(rule.low)) <= Bits(rule.span);
  };
  u32 word = rule.fold ? gather_word(batch.pixels, grid, place, folded)
                       : gather_word(batch.pixels, grid, place, plain);
  return word & not_excluded(batch, grid, place);
}

// Unites one pixel of the tile's top row or left column with its neighbours in other tiles.
// node_at(y, x) is a pixel's index into `parent`, or -1 if it is white.
template <class NodeAt>
DEVICE void join_seam(const Grid& grid, const Place& place, int* parent, NodeAt node_at) {
  const bool sideways = threadIdx.x >= TILE;
  const int along = threadIdx.x % TILE;
  const int y = place.row * TILE + (sideways ? along : 0);
  const int x = place.column * TILE + (sideways ? 0 : along);
  const auto node_inside = [&](int row, int column) {
    const bool inside = u32(row) < u32(grid.height) && u32(column) < u32(grid.width);
    return inside ? node_at(row, column) : -1;
  };
  const int here = node_inside(y, x);
  if (here < 0) return;
  for (int step = grid.connectivity >= 6 ? -1 : 0; step <= (grid.connectivity == 8); ++step) {
    const int there = node_inside(y + (sideways ? step : -1), x + (sideways ? -1 : step));
    if (there >= 0) unite(parent, here, there);
  }
}
