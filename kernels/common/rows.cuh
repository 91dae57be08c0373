// Shares an image's pixels among some blocks, with coalesced loads and no division for each pixel.
#pragma once
#include "pixels.cuh"

// The image is cut into stretches of one row, and each warp takes every n-th stretch.
struct Rows {
  static constexpr int STRETCH = 2048;
  static constexpr int IN_FLIGHT = 4;  // loads that a lane starts before it needs the first
  int height, width, image, first, step;

  DEVICE Rows(int height, int width, int blocks_per_image)
      : height(height),
        width(width),
        image(blockIdx.x / blocks_per_image),
        first(blockIdx.x % blocks_per_image * WARPS + warp()),
        step(blocks_per_image * WARPS) {}

  // Calls visit(y, x, end) with this lane's first column in each stretch. It goes on by 32.
  template <class Visit>
  DEVICE void for_each_stretch(Visit visit) const {
    const u32 across = ceil_div(width, STRETCH);
    for (u32 stretch = first; stretch < across * height; stretch += step) {
      const int left = stretch % across * STRETCH;
      visit(int(stretch / across), left + lane(), min(width, left + STRETCH));
    }
  }

  // Calls visit(bits, excluded, place) for each of this lane's pixels. A place is in raster order.
  template <class Visit>
  DEVICE void for_each_pixel(const Batch& batch, Visit visit) const {
    const i64 stride = 32 * batch.pixels.column_stride;
    for_each_stretch([&](int y, int x, int end) {
      const char* address = batch.pixels.at(image, y, x);
      const int row = y * width;
      if (batch.exclude.data) {
#pragma unroll 1
        for (; x < end; x += 32, address += stride) {
          visit(read_pixel(address), batch.is_excluded(image, y, x), row + x);
        }
      }
#pragma unroll 1
      for (; x + 32 * (IN_FLIGHT - 1) < end; x += 32 * IN_FLIGHT) {
        Bits bits[IN_FLIGHT];
#pragma unroll
        for (int i = 0; i < IN_FLIGHT; ++i, address += stride) bits[i] = read_pixel(address);
#pragma unroll
        for (int i = 0; i < IN_FLIGHT; ++i) visit(bits[i], false, row + x + 32 * i);
      }
#pragma unroll 1
      for (; x < end; x += 32, address += stride) visit(read_pixel(address), false, row + x);
    });
  }
};
