// An order statistic of each image by radix selection, one byte of the key per pair of launches.
// The batch's rule accepts every value but NaN, so its offsets are ordered as the values are.
#include "pixels.cuh"

constexpr int DIGITS = 256;

struct Search {
  i64 offset;  // the bytes found so far
  i64 less, equal, usable;
};

// A block owns every n-th stretch of 128 pixels in one image. Counts meet only in atomics.
KERNEL count_digits(Batch batch, u32 width, u32 pixels, u32 blocks_per_image, int shift,
                    const Search* searches, int* counts) {
  __shared__ int tally[DIGITS];
  const u32 image = blockIdx.x / blocks_per_image;
  for (int digit = threadIdx.x; digit < DIGITS; digit += THREADS) tally[digit] = 0;
  __syncthreads();
  const u64 prefix = u64(searches[image].offset) >> shift >> 8;
  const u32 first = blockIdx.x % blocks_per_image * THREADS + threadIdx.x;
  for (u32 index = first; index < pixels; index += blocks_per_image * THREADS) {
    const int y = index / width, x = index % width;
    if (batch.exclude.data && *batch.exclude.at(image, y, x)) continue;
    const Bits bits = read_pixel(batch.pixels.at(image, y, x));
    const u64 upper = u64(batch.rule.offset(bits)) >> shift;
    if (batch.rule.holds(bits) && upper >> 8 == prefix) atomicAdd(tally + upper % DIGITS, 1);
  }
  __syncthreads();
  for (int digit = threadIdx.x; digit < DIGITS; digit += THREADS) {
    if (tally[digit]) atomicAdd(counts + i64(image) * DIGITS + digit, tally[digit]);
  }
}

// A thread owns an image. It leaves the counts at zero for the next byte.
KERNEL choose_digit(int images, double share, int dark, int shift, Search* searches, int* counts) {
  const int image = blockIdx.x * THREADS + threadIdx.x;
  if (image >= images) return;
  Search search = searches[image];
  counts += i64(image) * DIGITS;
  if (shift == 8 * (PIXEL_BYTES - 1)) {
#pragma unroll 4
    for (int digit = 0; digit < DIGITS; ++digit) search.usable += counts[digit];
  }
  // A fused multiply-add could round differently from the host.
  const i64 wanted = max(1ll, i64(__dadd_rn(__dmul_rn(share, double(search.usable)), 0.5)));
  const i64 index = dark ? wanted - 1 : search.usable - wanted;
  i64 passed = search.less;
#pragma unroll 4
  for (int digit = 0; digit < DIGITS; ++digit) {
    const int count = counts[digit];
    if (passed <= index && index < passed + count) {
      search.offset |= i64(u64(digit) << shift);
      search.less = passed;
      search.equal = count;
    }
    passed += count;
    counts[digit] = 0;
  }
  searches[image] = search;
}
