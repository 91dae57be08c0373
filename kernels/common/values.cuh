// Reads pixels as numbers, as `as_floats` of _numerics/pixels.py does.
#pragma once
#include "pixels.cuh"

#if PIXEL_BYTES < 4 || (PIXEL_BYTES == 4 && PIXEL_KIND == 102)  // 102 is NumPy's 'f'.
using Real = float;
#else
using Real = double;
#endif

DEVICE Real as_value(Bits bits) {
  constexpr int SPARE = 64 - 8 * PIXEL_BYTES;
  if (PIXEL_KIND == 'b') return bits != 0;
  if (PIXEL_KIND == 'u') return bits;
  if (PIXEL_KIND == 'i') return i64(u64(bits) << SPARE) >> SPARE;
  if (PIXEL_BYTES == 8) return __longlong_as_double(bits);
  float single = __uint_as_float(u32(bits));
  if (PIXEL_BYTES == 2) asm("cvt.f32.f16 %0, %1;" : "=f"(single) : "h"((unsigned short)bits));
  return single;
}

// Written in PTX, because CuPy has the compiler flush denormals to zero.
DEVICE double exact_value(Bits bits) {
  const Real value = as_value(bits);
  double exact = value;
  if constexpr (sizeof(Real) == 4) asm("cvt.f64.f32 %0, %1;" : "=d"(exact) : "f"(float(value)));
  return exact;
}

DEVICE Real read_value(const char* address) { return as_value(read_pixel(address)); }
DEVICE double read_exactly(const char* address) { return exact_value(read_pixel(address)); }

// NaN where the pixel is excluded.
DEVICE Real value_at(const Batch& batch, int image, int y, int x) {
  return batch.is_excluded(image, y, x) ? not_a_number() : read_value(batch.pixels.at(image, y, x));
}
