// Black bits from a counter-based generator. _labelling/oracle.py defines the numbering.
#pragma once
#include "../common/basics.cuh"

// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011).
DEVICE uint4 philox(uint4 counter, u64 key) {
  u32 key_0 = u32(key), key_1 = u32(key >> 32);
#pragma unroll
  for (int step = 0; step < 10; ++step, key_0 += 0x9E3779B9u, key_1 += 0xBB67AE85u) {
    const u64 first = u64(counter.x) * 0xD2511F53u, second = u64(counter.z) * 0xCD9E8D57u;
    counter = make_uint4(u32(second >> 32) ^ counter.y ^ key_0, u32(second),
                         u32(first >> 32) ^ counter.w ^ key_1, u32(first));
  }
  return counter;
}

// Compares 32 pixels' numbers with the level, from the top bit down, until all are decided.
DEVICE u32 draw_word(u32 word, u64 trial, u64 seed, u64 level, u32 wanted) {
  if (level >> 32) return wanted;
  u32 black = 0, undecided = wanted;
  for (u32 group = 0; group < 8 && undecided; ++group) {
    const uint4 drawn = philox(make_uint4(word, group, u32(trial), u32(trial >> 32)), seed);
    const u32 planes[4] = {drawn.x, drawn.y, drawn.z, drawn.w};
#pragma unroll
    for (int plane = 0; plane < 4; ++plane) {
      const u32 level_bit = -(u32(level) >> (31 - 4 * group - plane) & 1);
      black |= undecided & ~planes[plane] & level_bit;
      undecided &= ~(planes[plane] ^ level_bit);
    }
  }
  return black;
}
