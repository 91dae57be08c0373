// The samples, centres and spreads of _numerics/robust.py, found by one block as in block.cuh.
#pragma once
#include "masks.cuh"

constexpr float MAD_TO_SIGMA = 1.4826f;
constexpr int SAMPLES = 1 << 14;

DEVICE float clip(float value, float reach) { return fmin(fmax(value, -reach), reach); }

// An index just outside an array, reflected at its end.
DEVICE int mirrored(int i, int length) { return length - 1 - abs(length - 1 - abs(i)); }

// Some values in memory that the block owns. Those that are not NaN number `count`.
struct Pool {
  float* values;
  int length, count;
};

template <class Term>
DEVICE Pool pool_of(float* room, int length, Term term) {
  const int count = sum_of<int>(length, [&](int i) {
    const float value = room[i] = term(i);
    return value == value;
  });
  return {room, length, count};
}

DEVICE float nth(Pool pool, int index) { return select(pool.values, pool.length, index); }

DEVICE float upper_median(Pool pool) { return pool.count ? nth(pool, pool.count / 2) : 0; }

// The two spreads leave the values' sizes in the pool.
DEVICE float rough_spread(Pool pool) {
  for_each(pool.length, [&](int i) { pool.values[i] = fabsf(pool.values[i]); });
  return MAD_TO_SIGMA * upper_median(pool);
}

ROUTINE float spread(Pool pool) {
  constexpr float CLIP = 2.5f, CLIPPED_SIGMA = 0.9887f;
  const float rough = rough_spread(pool), scale = 1 / rough;
  if (!rough) return 0;
  const float squares = sum_of(pool.length, [&](int i) {
    const float size = pool.values[i] * scale;
    return size == size ? fmin(size * size, CLIP * CLIP) : 0;
  });
  return rough * sqrtf(squares / pool.count) / CLIPPED_SIGMA;
}

ROUTINE float inlier_spread(Pool pool) {
  float sigma = rough_spread(pool);
#pragma unroll 1
  for (int round = 0; round < 2 && pool.count; ++round) {
    const int inliers =
        sum_of<int>(pool.length, [&](int i) { return pool.values[i] <= 3 * sigma; });
    sigma = MAD_TO_SIGMA * nth(pool, inliers / 2);
  }
  return sigma;
}

ROUTINE int sampling_step(Mask usable, int about) {
  int step = max(1, count_of(usable) / about);
  while (true) {
    u32 one = 6 * usable.width, other = step;
    while (other) {
      const u32 rest = one % other;
      one = other;
      other = rest;
    }
    if (one == 1) return step;
    ++step;
  }
}

// The places that a sample looks at: every `step`-th pixel in raster order.
struct Places {
  Mask usable;
  int step;

  DEVICE Places(Mask usable, int about = SAMPLES)
      : usable(usable), step(sampling_step(usable, about)) {}

  DEVICE int length() const { return (usable.height * usable.width - 1) / step + 1; }

  // Sets the i-th place, and tells whether it is usable.
  DEVICE bool find(int i, int& y, int& x) const {
    y = u32(i * step) / usable.width;
    x = i * step - y * usable.width;
    return usable.at(y, x);
  }

  // `room` must hold a float for each pixel.
  template <class Value>
  DEVICE Pool sample(float* room, Value value) const {
    return pool_of(room, length(), [&](int i) {
      int y, x;
      return find(i, y, x) ? value(y, x) : not_a_number();
    });
  }
};

// The median of a few values that one thread owns, which it reorders. None is NaN.
ROUTINE float own_median(float* values, int stride, int count) {
  if (!count) return not_a_number();
  const int middle = count / 2;
  for (int low = 0, high = count - 1; low < high;) {  // Hoare's selection
    const float pivot = values[middle * stride];
    int i = low, j = high;
    while (i <= j) {
      while (values[i * stride] < pivot) ++i;
      while (pivot < values[j * stride]) --j;
      if (i > j) break;
      const float moved = values[i * stride];
      values[i++ * stride] = values[j * stride];
      values[j-- * stride] = moved;
    }
    if (j < middle) low = i;
    if (middle < i) high = j;
  }
  float below = count % 2 ? values[middle * stride] : -infinity();
#pragma unroll 1
  for (int i = count % 2 ? middle : 0; i < middle; ++i) below = fmax(below, values[i * stride]);
  return below / 2 + values[middle * stride] / 2;
}

// Up to 64 values of one thread, in memory that is interleaved with the other threads'.
struct Few {
  static constexpr int MOST = 64;
  using Room = float[MOST][THREADS];
  float* values;
  int count = 0;

  DEVICE Few(Room& room) : values(room[0] + threadIdx.x) {}
  DEVICE float& operator[](int i) const { return values[i * THREADS]; }
  DEVICE void add(float value) {
    if (value == value) values[count++ * THREADS] = value;
  }
  DEVICE float median() const { return own_median(values, THREADS, count); }
};
