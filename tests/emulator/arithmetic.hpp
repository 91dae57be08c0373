// PTX arithmetic that has no C++ operator. It uses compiler built-ins and no standard header
// but <fenv.h>, because it is compiled again with every kernel.
#pragma once
#include <fenv.h>

#include "thread.hpp"

// Every register is a 64-bit slot. Signed values are stored sign-extended, as `ld.s8` requires.
template <class T>
inline T get(u64 slot) {
  return (T)slot;
}
template <>
inline f32 get<f32>(u64 slot) {
  return __builtin_bit_cast(f32, (u32)slot);
}
template <>
inline f64 get<f64>(u64 slot) {
  return __builtin_bit_cast(f64, slot);
}
template <class T>
inline u64 put(T value) {
  return (u64)value;
}
template <>
inline u64 put<f32>(f32 value) {
  return __builtin_bit_cast(u32, value);
}
template <>
inline u64 put<f64>(f64 value) {
  return __builtin_bit_cast(u64, value);
}

template <class T>
inline T flush(T x) {
  return __builtin_fabs(x) < 0x1p-126 ? (T)__builtin_copysign(0.0, x) : x;
}
template <class T>
inline T saturate(T x) {
  return x > 1 ? 1 : x > 0 ? x : 0;
}
template <class T>
inline T smaller(T a, T b) {
  return a != a || b < a ? b : a;
}
template <class T>
inline T larger(T a, T b) {
  return a != a || b > a ? b : a;
}

// The volatile pointer keeps the compiler from moving the operation across fesetround.
template <class F>
inline auto rounded(int mode, F operation) {
  auto (*volatile call)(F&) = +[](F& f) { return f(); };
  fesetround(mode);
  auto result = call(operation);
  fesetround(FE_TONEAREST);
  return result;
}

inline f32 from_half(u16 bits) {
  int exponent = bits >> 10 & 31, fraction = bits & 1023;
  f32 size = exponent == 31  ? (fraction ? __builtin_nanf("") : __builtin_inff())
             : exponent == 0 ? __builtin_ldexpf(fraction, -24)
                             : __builtin_ldexpf(fraction + 1024, exponent - 25);
  return bits >> 15 ? -size : size;
}

inline u16 to_half(f64 x) {
  if (x != x) return 0x7fff;
  u16 sign = __builtin_signbit(x) ? 0x8000 : 0;
  x = __builtin_fabs(x);
  if (x >= 65520) return sign | 0x7c00;
  int exponent = x < 0x1p-14 ? -14 : __builtin_ilogb(x);
  return sign | (((exponent + 14) << 10) + (int)__builtin_rint(__builtin_ldexp(x, 10 - exponent)));
}

template <class T>
inline T clamp_to_integer(f64 x) {
  constexpr bool is_signed = (T)-1 < 0;
  constexpr T top = is_signed ? (T)(~0ull >> (65 - 8 * sizeof(T))) : (T)~0ull;
  constexpr T bottom = is_signed ? (T)~top : 0;
  return x != x ? 0 : x >= (f64)top ? top : x <= (f64)bottom ? bottom : (T)x;
}

template <class T>
inline T shift_left(T x, u32 n) {
  return n >= 8 * sizeof(T) ? 0 : (u64)x << n;
}
template <class T>
inline T shift_right(T x, u32 n) {
  return n >= 8 * sizeof(T) ? (x < 0 ? -1 : 0) : x >> n;
}
template <class T>
inline T high_product(T a, T b) {
  return (T)(((unsigned __int128)a * (unsigned __int128)b) >> (8 * sizeof(T)));
}
template <class T>
inline T quotient(T a, T b) {
  return b ? (T)((__int128)a / b) : (T)-1;
}
template <class T>
inline T modulo(T a, T b) {
  return b ? (T)((__int128)a % b) : a;
}
template <class T>
inline u32 leading_zeros(T x) {
  return x ? __builtin_clzll(x) - (64 - 8 * sizeof(T)) : 8 * sizeof(T);
}

template <class T>
inline T reverse_bits(T x) {
  T result = 0;
  for (u32 i = 0; i < 8 * sizeof(T); ++i) result = result << 1 | (x >> i & 1);
  return result;
}

template <class T>
inline u32 find_top_bit(T x, bool as_shift) {
  u64 bits = x < 0 ? ~x : x;
  if (!bits) return ~0u;
  u32 top = 63 - __builtin_clzll(bits);
  return as_shift ? 8 * sizeof(T) - 1 - top : top;
}

template <class T>
inline T extract_bits(T x, u32 start, u32 length) {
  if (!length) return 0;
  u32 width = 8 * sizeof(T), spare = length < width ? width - length : 0;
  return shift_right<T>(shift_left<T>(shift_right<T>(x, start), spare), spare);
}

template <class T>
inline T insert_bits(T field, T x, u32 start, u32 length) {
  T mask = shift_left<T>(shift_left<T>(1, length) - 1, start);
  return (x & ~mask) | (shift_left<T>(field, start) & mask);
}

inline u32 permute_bytes(u32 low, u32 high, u32 selectors) {
  u32 result = 0;
  for (u32 i = 0; i < 4; ++i) {
    u32 selector = selectors >> 4 * i, byte = ((u64)high << 32 | low) >> 8 * (selector & 7) & 255;
    result |= (selector & 8 ? (byte >> 7) * 255 : byte) << 8 * i;
  }
  return result;
}

inline u32 truth_table(u32 a, u32 b, u32 c, u32 table) {
  u32 result = 0;
  for (u32 row = 0; row < 8; ++row)
    if (table >> row & 1) result |= (row & 4 ? a : ~a) & (row & 2 ? b : ~b) & (row & 1 ? c : ~c);
  return result;
}

// The lane that `shfl` reads from, or -1 where that lies outside the lane's segment.
enum class Shuffle { up, down, bfly, idx };
inline s32 shuffle_source(Shuffle mode, s32 lane, s32 operand, u32 control) {
  s32 segment = control >> 8 & 31, first = lane & segment,
      bound = first | (control & 31 & ~segment);
  operand &= 31;
  if (mode == Shuffle::up) return lane - operand >= bound ? lane - operand : -1;
  s32 source = mode == Shuffle::down   ? lane + operand
               : mode == Shuffle::bfly ? lane ^ operand
                                       : first | (operand & ~segment);
  return source <= bound ? source : -1;
}
