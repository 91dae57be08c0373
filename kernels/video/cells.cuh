// The scene of a fixed camera and its grid of cells, as in _video/stages/scene.py.
#pragma once
#include "../common/basics.cuh"

constexpr float UNWATCHED = PY(_video.stages.scene.UNWATCHED);
constexpr int LEVELS = PY(_video.stages.comparing.LEVELS);
constexpr int FREE = PY(_video.stages.learning.FREE);
constexpr int DYNAMIC = PY(_video.stages.learning.DYNAMIC);
constexpr int PASSED = PY(_video.stages.learning.PASSED);

struct BackgroundModel {
  float *background, *sigma, *envelope, *excursion, *history;
};

struct Cells {
  int height, width, side, down, across;  // the first three in pixels

  DEVICE int count() const { return down * across; }
};

struct Boxes {
  static constexpr int MOST = PY(_video.stages.learning.MAX_BOXES);
  struct {
    int top, left, bottom, right, rule;
  } boxes[MOST];
  int count;

  // Unrolled, since a parameter that is indexed would be copied to the stack.
  DEVICE int rule_at(int row, int column) const {
    int rule = FREE;
#pragma unroll
    for (int i = 0; i < MOST; ++i) {
      if (i == count) break;
      const auto& box = boxes[i];
      const bool inside =
          box.top <= row && row < box.bottom && box.left <= column && column < box.right;
      if (inside) rule = max(rule, box.rule);
    }
    return rule;
  }
};

// The first fields of `Light` in lighting.py.
struct Light {
  float gain, offset, darkest, brightest, sigmas, contrast;

  DEVICE float expected(float known) const {
    const float lit = fminf(__fmul_rn(known, gain) + offset, fmaxf(known, brightest));
    return fmaxf(lit, fminf(known, darkest));
  }
  DEVICE float noise_limit(float sigma) const { return fmaxf(__fmul_rn(sigma, sigmas), contrast); }
};

// A contiguous frame of uint8, uint16 or float32.
struct Frame {
  const void* pixels;
  i64 bytes;

  DEVICE float operator[](int index) const {
    if (bytes == 1) return ((const u8*)pixels)[index];
    if (bytes == 2) return ((const unsigned short*)pixels)[index];
    return ((const float*)pixels)[index];
  }
};

DEVICE bool is_usable(float value, float sigma) {
  return sigma < UNWATCHED && fabsf(value) < infinity();
}
