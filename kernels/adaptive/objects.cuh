// The skew and the blatant objects of _adaptive/plain_objects.py, whose constants these are.
#pragma once
#include "robust.cuh"

constexpr float SKEW_SCORE = 1.5f;
constexpr int SOFT_EDGE = 8;

struct Skew {
  float middle, span, bend;

  DEVICE bool matters() const { return fabsf(bend) >= 0.1f; }

  DEVICE float undone(float value) const {
    const float sign = bend > 0 ? 1 : -1,
                scaled = (value - middle) * (sign * 2 * SKEW_SCORE / span);
    return sign *
           (scaled > 0 ? (sqrtf(1 + 4 * fabsf(bend) * scaled) - 1) / (2 * fabsf(bend)) : scaled);
  }
};

ROUTINE Skew skew_of(Pool pool) {
  constexpr float MAX_BEND = 0.4f;
  if (!pool.count) return {};
  const float low = nth(pool, 0.0668 * pool.count), middle = nth(pool, pool.count / 2);
  const float high = nth(pool, 0.9332 * pool.count);
  const float bend = high > low ? (high + low - 2 * middle) / (SKEW_SCORE * (high - low)) : 0;
  return {middle, high - low, clip(bend, MAX_BEND)};
}

// Collects value(y, x) at a mask's pixels, in any order, and leaves out NaN.
template <class Value>
DEVICE Pool collect(float* room, Mask mask, Value value) {
  __shared__ int count;
  once([] { count = 0; });
  for_each(mask.size(), [&](int i) {
    mask.for_each_bit(i, mask[i], [&](int y, int x) {
      const float own = value(y, x);
      if (own == own) room[atomicAdd(&count, 1)] = own;
    });
  });
  return {room, count, count};
}

// Marks the pixels of `among` at which sign × image is above the limit, and counts them.
ROUTINE int mark_past(Mask out, const u32* among, const float* image, float sign, float limit) {
  out.fill_where([&](int i) { return among[i]; },
                 [&](int y, int x) { return sign * image[y * out.width + x] > limit; });
  return count_of(out);
}

// Adds to `found` the lines in the next mask. Two more are spare.
ROUTINE void add_hairs(Mask found) {
  constexpr int TRIMMINGS = 3;
  Mask inner = found.next(1);
#pragma unroll 1
  for (int round = 0; round < TRIMMINGS; ++round) {
    const Mask next = found.next(2 + round % 2);
    next.fill_by_place([&](int y, int x) {
      const u32 own = inner.word(y, x >> 5);
      u32 left = 0, right = 0, ends = FULL_WARP;
#pragma unroll 1
      for (int row = y - 1; own && row <= y + 1; ++row) {
        const u32 before = inner.from(row, x - 1), after = inner.from(row, x + 1);
        left |= before;
        right |= after;
        if (row != y) ends &= before | inner.word(row, x >> 5) | after;
      }
      return own & ((left & right) | ends);
    });
    inner = next;
  }
  widen(found.next(3), found.next(2), TRIMMINGS);
  found.fill([&](int i) { return found[i] | (found.next(1)[i] & found.next(3)[i]); });
}

// How high one polarity's small objects must be, given the outliers of the other.
ROUTINE float small_limit(Mask outliers, const float* image, float sign, float* room) {
  constexpr float SMALL_SIGMAS = 7, OUTLIER_MARGIN = 4;
  constexpr int MANY_OUTLIERS = 8;
  const Pool deep = collect(room, outliers, [&](int y, int x) {
    const float value = sign * image[y * outliers.width + x];
    return value < 0 ? value : not_a_number();
  });
  return deep.count >= MANY_OUTLIERS ? -OUTLIER_MARGIN * upper_median(deep) : SMALL_SIGMAS;
}

// Writes the small objects. The next mask has the pixels that are high enough, and two more are
// spare.
ROUTINE void small_objects(Mask found, const u32* background) {
  constexpr float CHANCE = 2e-3f;
  constexpr int SMALL_SIDE = 2;
  const Mask high = found.next(1);
  found.fill([](int) { return 0; });
  if (!count_of(high) || min(high.height, high.width) < SMALL_SIDE) return;
  const float share = float(high.count([&](int i) { return high[i] & background[i]; })) /
                      max(1, count_of({(u32*)background, high.height, high.width}));
  const float pixels = high.height * high.width, square = share * share, turns = 9 * square;
  if (pixels * square * square <= CHANCE) {
    found.fill([&](int i) { return high[i]; });
    open(found, high.next(1), SMALL_SIDE);
  }
  if (pixels * turns * turns * turns * 3 * share <= CHANCE) add_hairs(found);
}

// Adds one polarity's wide objects and flanks to its `cores`. The next two masks are spare.
ROUTINE void add_wide_objects(Mask cores, const float* image, float sign, const u32* zone) {
  constexpr float WIDE_SIGMAS = 4, FLANK = 2;
  constexpr int WIDE_SIDE = 4;
  const Mask more = cores.next(1);
  mark_past(more, zone, image, sign, WIDE_SIGMAS);
  open(more, more.next(1), WIDE_SIDE);
  cores.fill([&](int i) { return cores[i] | more[i]; });
  widen(more, cores, SOFT_EDGE);
  more.fill([&](int i) { return more[i] & zone[i]; });
  mark_past(more, more.words, image, sign, FLANK);
  cores.fill([&](int i) { return cores[i] | more[i]; });
}
