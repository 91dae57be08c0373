// The contract between a translated kernel and the scheduler that runs it.
#pragma once

using u8 = unsigned char;
using u16 = unsigned short;
using u32 = unsigned int;
using u64 = unsigned long long;
using s8 = signed char;
using s16 = short;
using s32 = int;
using s64 = long long;
using f32 = float;
using f64 = double;

enum class Space : u32 { generic, global, shared, local, param, constant };
// A volatile or atomic access may race with another such. A plain load or store may not.
enum class Access : u32 { load, store, volatile_load, volatile_store, atomic };

// Why a thread handed control back.
enum class Pause : u32 { exited, preempted, barrier, ballot, shuffle, match, trapped, over_budget };

// Every variable outside global memory has an address range of its own, so an overrun cannot
// land in its neighbour. Segment i starts at address (i + 1) << SEGMENT_BITS.
constexpr u32 SEGMENT_BITS = 20;
constexpr u32 DYNAMIC_SIZE = ~0u;
struct Segment {
  Space space;
  u32 offset;
  u32 size;
};

struct Block;
struct Thread {
  u64* registers;
  u32 resume_at;
  u32 tid[3], ntid[3], ctaid[3], nctaid[3], lane, index;
  u32 mask, offered, source_lane, received;  // Operands and result of a barrier or warp operation.
  u32 warp_barriers;                         // How many __syncwarp() it has passed.
  s64* budget;                               // Instructions that the block may still execute.
  Block* block;
  u8* local;
  // Checks an access and returns where it lies in host memory. `site` names the instruction.
  void* (*reach)(Thread&, u64 address, u32 size, Space, Access, u32 site);
  // Notes that a straight run of so many instructions has ended at `site`. Null unless counting.
  void (*issue)(Thread&, u32 site, u32 instructions);
};

struct Kernel {
  Pause (*resume)(Thread&);
  u32 register_count, shared_bytes, local_bytes, segment_count;
  const Segment* segments;
  const u8* constants;
};
