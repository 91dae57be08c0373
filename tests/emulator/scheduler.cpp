// Runs one kernel launch: interleaves the threads of a few blocks, carries out their barriers and
// warp operations, and checks and counts every memory access.
#include <algorithm>
#include <array>
#include <cstdio>
#include <cstring>
#include <deque>
#include <map>
#include <set>
#include <stdexcept>
#include <string>
#include <tuple>
#include <unordered_map>
#include <vector>

#include "races.hpp"
#include "thread.hpp"

// These structures are mirrored in launch.py.
struct Range {
  u64 start, size;
};
struct Counts {
  u64 instructions, global_bytes, sectors, global_atomics, shared_atomics, warp_issues;
};
enum class Order : u32 { random, round_robin, newest_first };
struct Launch {
  const Kernel* kernel;
  u32 grid[3], block[3], dynamic_shared_bytes;
  Order order;
  u64 seed, block_budget;
  u8* parameters;
  const Range* allocations;  // Sorted by start.
  u32 allocation_count, count_sectors, count_issues, strict;
  Counts counts;
  char fault[256];
};

constexpr u32 RESIDENT_BLOCKS = 4;
constexpr u8 GARBAGE = 0xA5;

struct Block {
  Launch* launch;
  RaceFinder* races;
  std::vector<Thread> threads;
  std::vector<Pause> pauses;
  std::vector<u64> registers;
  std::vector<u8> shared, local;
  std::vector<u32> waiting_lanes, live_lanes;  // One bit mask per warp.
  u32 id = 0, live = 0, at_barrier = 0, barriers = 0;
  s64 budget = 0;
  Range recent{0, 0};
  // The n-th visits of a warp's lanes to one instruction make one request, as they would if the
  // warp were converged. A request fetches each of its 32-byte sectors once.
  std::map<std::pair<u32, u32>, u32> visits;
  std::set<std::tuple<u32, u32, u32, u64>> sectors;
  // For each warp, by site: how often each lane has passed it since the lanes last met.
  std::vector<std::unordered_map<u32, std::array<u32, 32>>> passes;
};

namespace {

[[noreturn]] void fail(const Thread& t, const std::string& what) {
  throw std::runtime_error(what + " in thread " + std::to_string(t.index) + " of block (" +
                           std::to_string(t.ctaid[0]) + ", " + std::to_string(t.ctaid[1]) + ", " +
                           std::to_string(t.ctaid[2]) + ")");
}

bool holds(Range range, u64 address, u32 size) {
  return address >= range.start && address + size <= range.start + range.size;
}

void* without_race(Thread& t, void* address, u32 size, Access access, Space space) {
  Block& block = *t.block;
  if (!block.launch->strict) return address;
  const bool shared = space == Space::shared;
  const Visit visit{block.id, block.barriers, t.warp_barriers, (u16)t.index};
  if (const Visit* other = block.races->note(address, size, access, shared, visit))
    fail(t, std::string(shared ? "shared" : "global") + " memory race with thread " +
                std::to_string(other->thread) + " of block " + std::to_string(other->block) + ",");
  return address;
}

void* reach_global(Thread& t, u64 address, u32 size, Access access, u32 site) {
  Block& block = *t.block;
  Launch& launch = *block.launch;
  if (!holds(block.recent, address, size)) {
    const Range* first = launch.allocations;
    const Range* after = std::upper_bound(first, first + launch.allocation_count, address,
                                          [](u64 a, Range range) { return a < range.start; });
    if (after == first || !holds(after[-1], address, size)) fail(t, "global access out of bounds");
    block.recent = after[-1];
  }
  launch.counts.global_bytes += size;
  launch.counts.global_atomics += access == Access::atomic;
  if (launch.count_sectors) {
    u32 visit = block.visits[{t.index, site}]++;
    launch.counts.sectors += block.sectors.insert({t.index / 32, site, visit, address / 32}).second;
  }
  return without_race(t, (void*)address, size, access, Space::global);
}

void* reach(Thread& t, u64 address, u32 size, Space space, Access access, u32 site) {
  if (address & (size - 1)) fail(t, "misaligned access");
  Launch& launch = *t.block->launch;
  const Kernel& kernel = *launch.kernel;
  u64 index = (address >> SEGMENT_BITS) - 1, offset = address & ((1 << SEGMENT_BITS) - 1);
  bool may_be_global = space == Space::global || space == Space::generic;
  if (index >= kernel.segment_count) {
    if (!may_be_global) fail(t, "on-chip access out of bounds");
    return reach_global(t, address, size, access, site);
  }
  Segment segment = kernel.segments[index];
  if (segment.size == DYNAMIC_SIZE) segment.size = launch.dynamic_shared_bytes;
  bool is_module_data = may_be_global && segment.space == Space::constant;
  if (space != Space::generic && space != segment.space && !is_module_data)
    fail(t, "access to another address space");
  if (offset + size > segment.size) fail(t, "on-chip access out of bounds");
  offset += segment.offset;
  if (segment.space == Space::shared) {
    launch.counts.shared_atomics += access == Access::atomic;
    return without_race(t, &t.block->shared[offset], size, access, Space::shared);
  }
  if (segment.space == Space::local) return t.local + offset;
  if (access != Access::load) fail(t, "write to read-only memory");
  return segment.space == Space::param ? launch.parameters + offset
                                       : (void*)(kernel.constants + offset);
}

// A warp issues a run of instructions as often as its busiest lane needs it, even for one lane.
// Lanes are taken to reconverge perfectly between their meetings, so this is a lower bound.
void issue(Thread& t, u32 site, u32 instructions) {
  std::array<u32, 32>& passes = t.block->passes[t.index / 32][site];
  const u32 most = *std::max_element(passes.begin(), passes.end());
  if (++passes[t.lane] > most) t.block->launch->counts.warp_issues += instructions;
}

class Scheduler {
 public:
  explicit Scheduler(Launch& launch)
      : launch(launch),
        kernel(*launch.kernel),
        block_count((u64)launch.grid[0] * launch.grid[1] * launch.grid[2]),
        thread_count(launch.block[0] * launch.block[1] * launch.block[2]),
        state(launch.seed * 0x9E3779B97F4A7C15 | 1),
        blocks(std::min<u64>(RESIDENT_BLOCKS, block_count)) {}

  void run() {
    first_block = launch.order == Order::random ? draw(block_count) : 0;
    for (Block& block : blocks) start(block);
    while (!runnable.empty()) step(take());
    for (Block& block : blocks)
      for (Thread& t : block.threads)
        if (block.pauses[t.index] != Pause::exited) fail(t, "deadlock");
  }

 private:
  u64 draw(u64 bound) {
    state ^= state << 13, state ^= state >> 7, state ^= state << 17;
    return (unsigned __int128)state * bound >> 64;
  }

  Thread& take() {
    if (launch.order == Order::round_robin) {
      Thread* oldest = runnable.front();
      runnable.pop_front();
      return *oldest;
    }
    if (launch.order == Order::random) std::swap(runnable[draw(runnable.size())], runnable.back());
    Thread* newest = runnable.back();
    runnable.pop_back();
    return *newest;
  }

  void start(Block& block) {
    u64 id = (first_block + started++) % block_count;
    if (launch.order == Order::newest_first) id = block_count - 1 - id;
    block.launch = &launch, block.races = &races, block.id = id;
    block.threads.resize(thread_count);
    block.pauses.assign(thread_count, Pause::preempted);
    block.registers.resize((u64)thread_count * kernel.register_count, GARBAGE);
    block.shared.assign(kernel.shared_bytes + launch.dynamic_shared_bytes, GARBAGE);
    block.local.assign((u64)thread_count * kernel.local_bytes, GARBAGE);
    block.waiting_lanes.assign((thread_count + 31) / 32, 0);
    block.live_lanes = block.waiting_lanes;
    block.live = thread_count;
    block.budget = launch.block_budget;
    block.visits.clear();
    block.sectors.clear();
    block.passes.assign(block.live_lanes.size(), {});
    const u32 *size = launch.block, *grid = launch.grid;
    Thread t{};
    t.ctaid[0] = id % grid[0], t.ctaid[1] = id / grid[0] % grid[1];
    t.ctaid[2] = id / grid[0] / grid[1];
    std::copy_n(size, 3, t.ntid);
    std::copy_n(grid, 3, t.nctaid);
    t.budget = &block.budget, t.block = &block, t.reach = reach;
    t.issue = launch.count_issues ? issue : nullptr;
    for (u32 i = 0; i < thread_count; ++i) {
      t.tid[0] = i % size[0], t.tid[1] = i / size[0] % size[1], t.tid[2] = i / size[0] / size[1];
      t.index = i, t.lane = i % 32;
      t.registers = block.registers.data() + (u64)i * kernel.register_count;
      t.local = block.local.data() + (u64)i * kernel.local_bytes;
      block.live_lanes[i / 32] |= 1u << t.lane;
      block.threads[i] = t;
      runnable.push_back(&block.threads[i]);
    }
  }

  void step(Thread& t) {
    Block& block = *t.block;
    switch (block.pauses[t.index] = kernel.resume(t)) {
      case Pause::preempted:
        return requeue(t);
      case Pause::trapped:
        fail(t, "trap");
      case Pause::over_budget:
        fail(t, "step budget exhausted");
      case Pause::exited:
        return retire(t);
      case Pause::barrier:
        ++block.at_barrier;
        return open_barrier(block);
      default:
        if (!(t.mask >> t.lane & 1)) fail(t, "lane missing from its own warp mask");
        block.waiting_lanes[t.index / 32] |= 1u << t.lane;
        return finish_warp_operation(t);
    }
  }

  // The newest thread would only take its own turn again, so it lets one other go first.
  void requeue(Thread& t) {
    const bool yields = launch.order == Order::newest_first && !runnable.empty();
    runnable.insert(runnable.end() - yields, &t);
  }

  // Barriers and warp operations do not wait for threads that have exited.
  void retire(Thread& t) {
    Block& block = *t.block;
    u32 warp = t.index / 32;
    block.live_lanes[warp] &= ~(1u << t.lane);
    if (--block.live == 0) {
      launch.counts.instructions += launch.block_budget - block.budget;
      if (started < block_count) start(block);
      return;
    }
    for (u32 lane = 0; lane < 32 && block.waiting_lanes[warp]; ++lane)
      if (block.waiting_lanes[warp] >> lane & 1)
        finish_warp_operation(block.threads[warp * 32 + lane]);
    open_barrier(block);
  }

  void open_barrier(Block& block) {
    if (block.at_barrier != block.live) return;
    block.at_barrier = 0;
    ++block.barriers;
    for (auto& of_warp : block.passes) of_warp.clear();
    u32 votes = 0;
    for (Thread& t : block.threads) votes += block.pauses[t.index] == Pause::barrier && t.offered;
    for (Thread& t : block.threads) {
      if (block.pauses[t.index] != Pause::barrier) continue;
      t.received = votes;
      runnable.push_back(&t);
    }
  }

  void finish_warp_operation(Thread& caller) {
    Block& block = *caller.block;
    u32 warp = caller.index / 32, members = caller.mask & block.live_lanes[warp];
    if (members & ~block.waiting_lanes[warp]) return;
    Thread* lanes = &block.threads[warp * 32];
    Pause operation = block.pauses[caller.index];
    auto lanes_where = [&](auto test) {
      u32 found = 0;
      for (u32 lane = 0; lane < 32; ++lane)
        if (members >> lane & 1 && test(lanes[lane])) found |= 1u << lane;
      return found;
    };
    if (members != lanes_where([&](Thread& t) {
          return t.mask == caller.mask && block.pauses[t.index] == operation;
        }))
      return;
    block.waiting_lanes[warp] &= ~members;
    block.passes[warp].clear();
    u32 ballot = lanes_where([](Thread& t) { return t.offered != 0; });
    for (u32 rest = members; rest; rest &= rest - 1) {
      Thread& t = lanes[__builtin_ctz(rest)];
      if (operation == Pause::ballot)
        t.received = ballot;
      else if (operation == Pause::match)
        t.received = lanes_where([&](Thread& other) { return other.offered == t.offered; });
      else if (members >> t.source_lane & 1)
        t.received = lanes[t.source_lane].offered;
      else if (launch.strict)
        fail(t, "shuffle from a lane that takes no part");
      else
        t.received = 0xA5A5A5A5;
      runnable.push_back(&t);
    }
  }

  Launch& launch;
  const Kernel& kernel;
  u64 block_count;
  u32 thread_count;
  u64 state, started = 0, first_block = 0;
  std::vector<Block> blocks;
  std::deque<Thread*> runnable;
  RaceFinder races;
};

}  // namespace

extern "C" void run_launch(Launch* launch) {
  try {
    Scheduler(*launch).run();
  } catch (const std::runtime_error& fault) {
    std::snprintf(launch->fault, sizeof launch->fault, "%s", fault.what());
  }
}
