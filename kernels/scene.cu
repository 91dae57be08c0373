// A fixed camera's per-frame work, as _backends/oracle.py defines it. Products use __fmul_rn, which
// is never fused with an addition, so that every backend rounds alike.
#include "basics.cuh"

#if PIXEL_BYTES == 1
using Pixel = u8;
#elif PIXEL_BYTES == 2
using Pixel = unsigned short;
#else
using Pixel = float;
#endif

struct Exposure {
  float gain, offset, darkest, brightest, spreads, least_contrast, per_edge, per_change, dither;
};

struct Rates {
  float background, spread, reach, least_spread;
};

// A pixel's expected value, and how far it may stray.
struct Expectation {
  float value, limit;

  DEVICE Expectation(const float* background, float spread, int y, int x, int height, int width,
                     const Exposure& e) {
    const float* here = background + y * width + x;
    value = fminf(__fmul_rn(*here, e.gain) + e.offset, fmaxf(*here, e.brightest));
    value = fmaxf(value, fminf(*here, e.darkest));
    const float edge = fabsf(here[x + 1 < width] - here[-(x > 0)]) +
                       fabsf(here[y + 1 < height ? width : 0] - here[y ? -width : 0]);
    limit = fmaxf(__fmul_rn(spread, e.spreads), e.least_contrast) + __fmul_rn(edge, e.per_edge) +
            __fmul_rn(fabsf(value - *here), e.per_change);
  }
};

// A thread owns a pixel. The scene is only read.
KERNEL compare(const Pixel* frame, const float* background, const float* spread, int height,
               int width, Exposure exposure, u32 salt, bool* changed, float* residual) {
  const u32 index = blockIdx.x * THREADS + threadIdx.x;
  if (index >= u32(height * width)) return;
  const Expectation expected(background, spread[index], index / width, index % width, height, width,
                             exposure);
  const float error = float(frame[index]) - expected.value;
  changed[index] = fabsf(error) > expected.limit;
  if (!residual) return;
  u32 mixed = (index + salt) * 0x9E3779B1u;
  mixed = (mixed ^ mixed >> 15) * 0x85EBCA6Bu;
  const float uniform = __fmul_rn(float(int(mixed)), 0x1p-32f);
  residual[index] = __fdiv_rn(error + __fmul_rn(uniform, exposure.dither), spread[index]);
}

// A block owns a row, and a thread every 128th pixel. The rows that learn are never neighbours.
// Within a row, a stretch is written only after the next stretch has read its last pixel.
KERNEL learn(const Pixel* frame, float* background, float* spread, int height, int width,
             Exposure exposure, int first_row, int row_step, Rates rates) {
  const int y = first_row + blockIdx.x * row_step;
  float learnt = 0;
  for (int start = 0; start < width + THREADS; start += THREADS) {
    const int x = start + threadIdx.x, index = y * width + x;
    const float learnt_before = learnt;
    if (x < width) {
      const Expectation expected(background, spread[index], y, x, height, width, exposure);
      float error = float(frame[index]) - expected.value;
      const bool near = fabsf(error) <= __fmul_rn(expected.limit, rates.reach);
      error = near ? fminf(fmaxf(error, -expected.limit), expected.limit) : 0;
      const float old = background[index], old_spread = spread[index];
      learnt = old + __fmul_rn(expected.value + error - old, rates.background);
      const float step = __fmul_rn(__fmul_rn(fabsf(error), 1.25f) - old_spread, rates.spread);
      if (near) spread[index] = fmaxf(old_spread + step, rates.least_spread);
    }
    __syncthreads();
    if (start && x - THREADS < width) background[index - THREADS] = learnt_before;
  }
}
