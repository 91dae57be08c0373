// Gaussian smoothing of one tile by one block, with zeros outside the image.
#pragma once
#include "masks.cuh"

constexpr int TILE_ROWS = 16, TILE_COLUMNS = 96, MAX_RADIUS = 12;

struct Taps {
  float at[MAX_RADIUS + 1];  // by distance, with zeros beyond the radius
};

// Tiles are numbered through all the images, in raster order.
struct SmoothedTile {
  int image, index, top, left;

  DEVICE static int across(int width) { return ceil_div(width, TILE_COLUMNS); }
  DEVICE static int count(int height, int width) {
    return ceil_div(height, TILE_ROWS) * across(width);
  }

  DEVICE SmoothedTile(int height, int width)
      : image(blockIdx.x / count(height, width)),
        index(blockIdx.x % count(height, width)),
        top(index / across(width) * TILE_ROWS),
        left(index % across(width) * TILE_COLUMNS) {}
};

DEVICE float* tile_row(int row) {
  __shared__ float rows[TILE_ROWS][THREADS + 1];
  return rows[row];
}

template <int RADIUS>
DEVICE float weighted(const float* values, const Taps& taps) {
  float total = 0;
#pragma unroll
  for (int i = -RADIUS; i <= RADIUS; ++i) total += taps.at[i < 0 ? -i : i] * values[RADIUS + i];
  return total;
}

// Smooths `in`, or the mask where that is null, and returns the greatest size that this thread
// wrote. A thread owns a column, then a piece of a row, then a column again, between barriers. It
// keeps the values in registers, so that each is loaded once for all its sums.
template <int RADIUS>
DEVICE float smooth_tile(const float* in, Mask mask, const Taps taps, float* out) {
  const SmoothedTile tile(mask.height, mask.width);
  constexpr int PIECE = TILE_ROWS * TILE_COLUMNS / THREADS;
  const int height = mask.height, width = mask.width;
  const u32 own = first_item();
  float values[TILE_ROWS + 2 * RADIUS];
  __syncthreads();
  if (own < TILE_COLUMNS + 2 * RADIUS) {
    const int x = tile.left - RADIUS + own, top = tile.top - RADIUS;
    const u32 rows = u32(x) < u32(width) ? height : 0;
    if (in) {
      const float* pixel = in + i64(top) * width + x;
#pragma unroll
      for (int i = 0; i < TILE_ROWS + 2 * RADIUS; ++i, pixel += width)
        values[i] = u32(top + i) < rows ? *pixel : 0;
    } else {
      u64 bits = 0;
#pragma unroll 1
      for (int i = 0; i < TILE_ROWS + 2 * RADIUS; ++i)
        bits |= u64(u32(top + i) < rows && mask.at(top + i, x)) << i;
#pragma unroll
      for (int i = 0; i < TILE_ROWS + 2 * RADIUS; ++i) values[i] = bits >> i & 1;
    }
#pragma unroll
    for (int row = 0; row < TILE_ROWS; ++row)
      tile_row(row)[own] = weighted<RADIUS>(values + row, taps);
  }
  __syncthreads();
  float* piece = tile_row(own % TILE_ROWS) + own / TILE_ROWS * PIECE;
#pragma unroll
  for (int i = 0; i < PIECE + 2 * RADIUS; ++i) values[i] = piece[i];
  __syncthreads();
#pragma unroll
  for (int i = 0; i < PIECE; ++i) piece[i] = weighted<RADIUS>(values + i, taps);
  __syncthreads();
  float greatest = 0;
  if (own >= min(TILE_COLUMNS, width - tile.left)) return greatest;
  out += i64(tile.top) * width + tile.left + own;
#pragma unroll 4
  for (int row = 0; row < min(TILE_ROWS, height - tile.top); ++row, out += width) {
    greatest = fmax(greatest, fabsf(*out = tile_row(row)[own]));
  }
  return greatest;
}
