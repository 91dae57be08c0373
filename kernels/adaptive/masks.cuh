// Masks with a bit for each pixel, and what one block can do to a mask that it owns. As in
// block.cuh, every thread makes each call. _adaptive/noise/windows.py defines the filters.
#pragma once
#include "../common/block.cuh"

// Each row has whole words, lowest bit first. The bits beyond the width are 0.
struct Mask {
  u32* words;
  int height, width;

  DEVICE int across() const { return (width + 31) >> 5; }
  DEVICE int size() const { return height * across(); }
  DEVICE u32& operator[](int i) const { return words[i]; }

  // The n-th mask after this one in memory.
  DEVICE Mask next(i64 n) const { return {words + n * size(), height, width}; }

  DEVICE u32 inside(int k) const { return through(min(31, width - 1 - 32 * k)); }
  DEVICE bool at(int y, int x) const { return words[y * across() + (x >> 5)] >> (x & 31) & 1; }

  // Outside the image, these two give zeros.
  DEVICE u32 word(int y, int k) const {
    return u32(y) < u32(height) && u32(k) < u32(across()) ? words[y * across() + k] : 0;
  }
  DEVICE u32 from(int y, int x) const {
    return __funnelshift_r(word(y, x >> 5), word(y, (x >> 5) + 1), x & 31);
  }

  // Sets each word to term(i), which must have no bit beyond the width.
  template <class Term>
  DEVICE void fill(Term term) const {
    for_each(size(), [&](int i) { words[i] = term(i); });
  }

  // Sets each word to term(y, x), where x is its first column.
  template <class Term>
  DEVICE void fill_by_place(Term term) const {
    fill([&](int i) { return term(i / across(), i % across() * 32) & inside(i % across()); });
  }

  // Calls visit(y, x) for each bit of the i-th word that is set in `bits`.
  template <class Visit>
  DEVICE void for_each_bit(int i, u32 bits, Visit visit) const {
    if (!bits) return;
    const int y = i / across(), left = i % across() * 32;
#pragma unroll 1
    for (; bits; bits &= bits - 1) visit(y, left + __ffs(bits) - 1);
  }

  // Keeps those bits of among(i) for which test(y, x) is true.
  template <class Among, class Test>
  DEVICE void fill_where(Among among, Test test) const {
    fill([&](int i) {
      u32 kept = 0;
      for_each_bit(i, among(i), [&](int y, int x) { kept |= u32(test(y, x)) << (x & 31); });
      return kept;
    });
  }

  // The number of bits in all the term(i).
  template <class Term>
  DEVICE int count(Term term) const {
    return sum_of<int>(size(), [&](int i) { return __popc(term(i)); });
  }
};

ROUTINE int count_of(Mask mask) {
  return mask.count([&](int i) { return mask[i]; });
}

// Marks the pixels whose window, from (top, left) to (bottom, right) beside them, holds any of
// `in`. With `all`, it marks those whose window lies wholly in it. The masks must differ.
ROUTINE void filter(Mask out, const u32* in, int top, int left, int bottom, int right, bool all) {
  const Mask source = {(u32*)in, out.height, out.width};
  const u32 flip = all ? FULL_WARP : 0;
  out.fill_by_place([&](int y, int x) {
    u32 found = 0;
#pragma unroll 1
    for (int k = left >> 5; k <= (right + 31) >> 5 && ~found; ++k) {
      u32 column = 0;
#pragma unroll 1
      for (int row = top; row <= bottom && ~column; ++row) {
        column |= source.word(y + row, (x >> 5) + k) ^ flip;
      }
      const int last = column ? min(right - 32 * k, 31) : -32;
#pragma unroll 1
      for (int shift = max(left - 32 * k, -31); shift <= last && ~found; ++shift) {
        found |= shift < 0 ? column << -shift : column >> shift;
      }
    }
    return found ^ flip;
  });
}

DEVICE void widen(Mask out, Mask in, int radius) {
  filter(out, in.words, -radius, -radius, radius, radius, false);
}

// Keeps the parts of a mask that a square of this side fits into.
DEVICE void open(Mask mask, Mask spare, int side) {
  const int tall = min(side, mask.height), wide = min(side, mask.width);
  filter(spare, mask.words, 0, 0, tall - 1, wide - 1, true);
  filter(mask, spare.words, 1 - tall, 1 - wide, 0, 0, false);
}

// Spreads `seeds` through `mask`, from edge to edge of a pixel. They must lie in it.
ROUTINE void flood(Mask seeds, const u32* mask) {
  const int across = seeds.across();
  // A thread sweeps one row, and after a barrier one column of words, there and back.
  const auto sweep = [&](int first, int stride, int length, bool sideways) {
    int changes = 0;
#pragma unroll 1
    for (int back = 0; back < 2; ++back) {
      u32 carried = 0;
#pragma unroll 1
      for (int step = 0; step < length; ++step) {
        const int i = first + (back ? length - 1 - step : step) * stride;
        const u32 way = back ? __brev(mask[i]) : mask[i], old = back ? __brev(seeds[i]) : seeds[i];
        const u32 start = old | (carried & way);
        const u32 reached = (((way + start) ^ way) & way) | start;  // A carry runs along the bits.
        changes |= reached != old;
        seeds[i] = back ? __brev(reached) : reached;
        carried = sideways ? reached >> 31 : reached;
      }
    }
    return changes;
  };
  while (sum_of<int>(seeds.height, [&](int y) { return sweep(y * across, 1, across, true); }) +
         sum_of<int>(across, [&](int k) { return sweep(k, across, seeds.height, false); })) {
  }
}

// Writes the parts of a mask that reach the image's edge.
DEVICE void reach_edge(Mask out, Mask mask) {
  out.fill_by_place([&](int y, int x) {
    const u32 ends = (x == 0) | (x + 32 >= out.width ? 1u << (out.width - 1 - x) : 0);
    return mask.word(y, x >> 5) & (y == 0 || y == out.height - 1 ? FULL_WARP : ends);
  });
  flood(out, mask.words);
}

// As in _adaptive/noise/gaps.py.
DEVICE bool is_sparse(Mask marked) {
  constexpr double MIN_LONE = 0.3;
  constexpr int MANY_LONE = 30;
  const int lone = marked.count([&](int i) {
    const int y = i / marked.across(), x = i % marked.across() * 32;
    const u32 sides = marked.from(y, x - 1) | marked.from(y, x + 1);
    return marked[i] & ~(sides | marked.word(y - 1, x >> 5) | marked.word(y + 1, x >> 5));
  });
  return lone > (lone < MANY_LONE ? MIN_LONE : MIN_LONE / 6) * count_of(marked);
}

// For a pass over the pixels in which a warp owns a row, and each image has whole blocks.
struct Row {
  int image, y;

  DEVICE Row(int height) {
    const int blocks = ceil_div(height, WARPS);
    image = blockIdx.x / blocks;
    y = blockIdx.x % blocks * WARPS + warp();
  }
};
