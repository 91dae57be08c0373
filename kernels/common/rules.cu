// Turns thresholds that lie on the device into rules, as _runtime/rule.py does on the host.
#include "pixels.cuh"

struct Type {
  int kind, bytes;  // kind is NumPy's letter: 'b', 'i', 'u' or 'f'
};

// NumPy compares two integers exactly, and anything else as it compares their doubles.
struct Number {
  double real;
  u64 integer;
  bool is_integer, negative;

  DEVICE Number(u64 bits, Type type) : is_integer(type.kind != 'f'), negative(false) {
    const int spare = 64 - 8 * type.bytes;
    integer = type.kind == 'i' ? u64(i64(bits << spare) >> spare) : bits << spare >> spare;
    if (type.kind == 'b') integer = integer != 0;
    if (is_integer) {
      negative = type.kind == 'i' && i64(integer) < 0;
      real = negative ? double(i64(integer)) : double(integer);
    } else if (type.bytes == 8) {
      real = __longlong_as_double(bits);
    } else {  // Written in PTX, because CuPy has the compiler flush denormals to zero.
      float single = __uint_as_float(u32(bits));
      if (type.bytes == 2) asm("cvt.f32.f16 %0, %1;" : "=f"(single) : "h"((unsigned short)bits));
      asm("cvt.f64.f32 %0, %1;" : "=d"(real) : "f"(single));
    }
  }

  DEVICE bool at_least(const Number& other) const {
    if (!is_integer || !other.is_integer) return real >= other.real;
    return negative == other.negative ? integer >= other.integer : other.negative;
  }
};

// A thread owns an image, and bisects for its last black key. `all` accepts every value but NaN.
KERNEL make_rules(const u8* thresholds, i64 stride, Type threshold_type, Type pixel_type, Rule all,
                  int dark, int images, Rule* rules) {
  const int image = blockIdx.x * THREADS + threadIdx.x;
  if (image >= images) return;
  u64 bits = 0;
  for (int byte = threshold_type.bytes; byte--;)
    bits = bits << 8 | thresholds[image * stride + byte];
  const Number threshold(bits, threshold_type);
  const auto key_at = [&](u64 depth) { return u64(all.low) + (dark ? depth : all.span - depth); };
  const auto is_black = [&](u64 key) {
    const Number value(i64(key) < 0 ? key ^ all.fold : key, pixel_type);
    return dark ? threshold.at_least(value) : value.at_least(threshold);
  };
  u64 span = 0;
  for (int bit = 8 * pixel_type.bytes; bit--;) {
    const u64 wider = span | 1ull << bit;
    if (wider <= u64(all.span) && is_black(key_at(wider))) span = wider;
  }
  rules[image] = {dark ? all.low : i64(key_at(span)), i64(span), all.fold, is_black(key_at(0))};
}
