// Finds data races in one launch, whether or not the threads' order made them do harm.
//
// Two accesses race if they touch one byte, one of them writes, one is plain, and no barrier lies
// between them. Fences order nothing here, so a kernel that relies on one would be accused.
#pragma once
#include <unordered_map>

#include "thread.hpp"

// Who touched a word of memory, and between which barriers.
struct Visit {
  u32 block, barriers, warp_barriers;
  u16 thread;
  u8 bytes;  // One bit for each byte of the word, so 0 is no visit.
};

class RaceFinder {
 public:
  // Notes an access. Returns an earlier one that it races with, or null.
  const Visit* note(const void* address, u32 size, Access access, bool shared, Visit visit) {
    const bool writes = access != Access::load && access != Access::volatile_load;
    const bool plain = access == Access::load || access == Access::store;
    for (u64 at = (u64)address; at < (u64)address + size; at += WORD) {
      visit.bytes = size < WORD ? ((1 << size) - 1) << at % WORD : (1 << WORD) - 1;
      History& history = words[at / WORD];
      for (int wrote = !writes; wrote < 2; ++wrote)
        for (int was_plain = !plain; was_plain < 2; ++was_plain)
          for (const Visit& earlier : history.visits[wrote][was_plain])
            if (earlier.bytes & visit.bytes && unordered(earlier, visit, shared)) return &earlier;
      Visit* kept = history.visits[writes][plain];
      if (kept[0].block != visit.block || kept[0].thread != visit.thread) kept[1] = kept[0];
      kept[0] = visit;
    }
    return nullptr;
  }

 private:
  static constexpr u32 WORD = 4;
  // By whether it wrote and whether it was plain, the latest visits of two different threads.
  struct History {
    Visit visits[2][2][2];
  };

  static bool unordered(const Visit& a, const Visit& b, bool shared) {
    if (a.block != b.block) return !shared;  // A later block reuses an earlier one's shared memory.
    if (a.thread == b.thread || a.barriers != b.barriers) return false;
    return a.thread / 32 != b.thread / 32 || a.warp_barriers == b.warp_barriers;
  }

  std::unordered_map<u64, History> words;
};
