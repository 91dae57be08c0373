// Reads a batch in place, with any strides, and applies the rules of _runtime/rule.py.
// The structs mirror the dtypes in _runtime/cuda/arguments.py.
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

struct Rule {
  i64 low, span, fold, any;

  // How far a pixel's key lies above `low`.
  DEVICE Bits offset(Bits bits) const {
    const Bits flip = bits >> (8 * PIXEL_BYTES - 1) ? Bits(fold) : Bits(0);
    return Bits((bits ^ flip) - Bits(low));
  }
  DEVICE bool holds(Bits bits) const { return offset(bits) <= Bits(span); }

  // The same, with -0.0 taken as 0.0.
  DEVICE Bits offset_with_one_zero(Bits bits) const {
    const Bits minus_zero = fold ? Bits(1) << (8 * PIXEL_BYTES - 1) : 0;
    return offset(bits == minus_zero ? 0 : bits);
  }

  // The pixel whose key lies so far above `low`.
  DEVICE Bits bits_at(Bits offset) const {
    const Bits key = offset + Bits(low);
    return key >> (8 * PIXEL_BYTES - 1) ? key ^ Bits(fold) : key;
  }
};

struct Batch {
  Strided pixels;
  Strided exclude;    // data is null without a mask
  const Rule* rules;  // one for each image, or null to use `rule` for all
  Rule rule;

  DEVICE bool is_excluded(int image, int y, int x) const {
    return exclude.data && __ldg(exclude.at(image, y, x));
  }
};

DEVICE Bits read_pixel(const char* address) { return __ldg((const Bits*)address); }
