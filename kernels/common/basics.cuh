// Integer names and warp-wide reductions. Every lane of the warp must make these calls.
#pragma once

using u8 = unsigned char;
using u32 = unsigned int;
using u64 = unsigned long long;
using i64 = long long;

constexpr u32 FULL_WARP = 0xffffffffu;
constexpr int THREADS = PY(_runtime.cuda.loader.THREADS);  // in a block, for every kernel
constexpr int WARPS = THREADS / 32;

// Eight blocks leave each thread 64 registers: enough never to spill, and at least half occupancy.
// Turing holds half as many threads, so four are enough there.
#define KERNEL extern "C" __global__ __launch_bounds__(THREADS, __CUDA_ARCH__ == 750 ? 4 : 8) void
#define DEVICE __device__ __forceinline__
// For long functions that one kernel calls from many places. None calls itself.
#define ROUTINE __device__ __noinline__

struct Strided {
  const char* data;
  i64 image_stride, row_stride, column_stride;  // in bytes

  DEVICE const char* at(i64 image, int y, int x) const {
    return data + image * image_stride + y * row_stride + x * column_stride;
  }
};

DEVICE float not_a_number() { return __int_as_float(0x7fffffff); }
DEVICE float infinity() { return __int_as_float(0x7f800000); }
DEVICE bool is_finite(double value) { return fabs(value) < infinity(); }

DEVICE int lane() { return threadIdx.x % 32; }
DEVICE int warp() { return threadIdx.x / 32; }

// A mask of bit 0 up to and including this bit.
DEVICE u32 through(int bit) { return FULL_WARP >> (31 - bit); }

DEVICE int ceil_div(int dividend, int divisor) { return (dividend + divisor - 1) / divisor; }

// The hash of _numerics/dither.py.
DEVICE u32 scrambled(u32 number) {
  number = (number ^ (number >> 16)) * u32(PY(_numerics.dither.FACTORS[0]));
  number = (number ^ (number >> 13)) * u32(PY(_numerics.dither.FACTORS[1]));
  return number ^ (number >> 16);
}

template <class T>
DEVICE T warp_max(T value) {
  for (int step = 16; step; step /= 2) value = max(value, __shfl_xor_sync(FULL_WARP, value, step));
  return value;
}

template <class T>
DEVICE T warp_sum(T value) {
  for (int step = 16; step; step /= 2) value += __shfl_xor_sync(FULL_WARP, value, step);
  return value;
}

// The sum over the lanes before this one.
DEVICE int warp_sum_before(int value) {
  int total = value;
  for (int step = 1; step < 32; step *= 2) {
    const int earlier = __shfl_up_sync(FULL_WARP, total, step);
    if (lane() >= step) total += earlier;
  }
  return total - value;
}

// Tells the block whether all the others that share `done` have made this call, and so whether it
// can see their atomics. Every thread of the block must call it. It leaves `done` at zero.
DEVICE bool is_last_block(int* done, int blocks) {
  __threadfence();
  __syncthreads();
  const bool last = threadIdx.x == 0 && atomicAdd(done, 1) == blocks - 1;
  if (last) {
    atomicExch(done, 0);
    __threadfence();
  }
  return __syncthreads_or(last);
}
