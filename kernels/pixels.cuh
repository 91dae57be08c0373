// Reads a batch in place, with any strides, and applies the rules of _backends/rule.py.
// The structs mirror the dtypes in _backends/cuda/arguments.py.
#pragma once
#include "basics.cuh"

#if PIXEL_BYTES == 1
using Bits = u8;
#elif PIXEL_BYTES == 2
using Bits = unsigned short;
#elif PIXEL_BYTES == 4
using Bits = u32;
#else
using Bits = u64;
#endif

struct Strided {
  const char* data;
  i64 image_stride, row_stride, column_stride;  // in bytes

  DEVICE const char* at(i64 image, int y, int x) const {
    return data + image * image_stride + y * row_stride + x * column_stride;
  }
};

struct Rule {
  i64 low, span, fold, any;

  // How far a pixel's key lies above `low`.
  DEVICE Bits offset(Bits bits) const {
    const Bits flip = bits >> (8 * PIXEL_BYTES - 1) ? Bits(fold) : Bits(0);
    return Bits((bits ^ flip) - Bits(low));
  }
  DEVICE bool holds(Bits bits) const { return offset(bits) <= Bits(span); }
};

struct Batch {
  Strided pixels;
  Strided exclude;    // data is null without a mask
  const Rule* rules;  // one for each image, or null to use `rule` for all
  Rule rule;
};

DEVICE Bits read_pixel(const char* address) { return __ldg((const Bits*)address); }
