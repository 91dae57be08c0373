// The doubts of _adaptive/texture.py, whose constants these are.
#include "objects.cuh"

enum Doubt { NONE, MOSTLY_GAPS, POSTERISED, SPECKLE, TEXTURE, BRIGHTER, DARKER, SPECKS, CROWDED };

struct Memory {
  const float* residual;
  const u32 *usable, *background;
  const bool *posterised, *has_blatant, *detected;
  const double *p_value, *widest_p_value;
  const int* rare;         // [scale][bright, dark][image]
  const double* heaviest;  // likewise
  u32* marks;
  float* room;
  int* doubts;
};

// Returns the skew's bend if the background has so much of it and of correlation, or else 0.
ROUTINE float correlated_bend(const float* image, Mask background, Mask above, float* room,
                              float least_bend, float least_correlation) {
  const Pool values =
      Places(background).sample(room, [&](int y, int x) { return image[y * above.width + x]; });
  const float bend = skew_of(values).bend;
  if (fabsf(bend) < least_bend) return 0;
  mark_past(above, background.words, image, 1, 0);
  const auto beside = [](Mask mask, int i) {
    return mask.from(i / mask.across(), i % mask.across() * 32 + 1);
  };
  const int pairs = above.count([&](int i) { return background[i] & beside(background, i); });
  const int alike = above.count([&](int i) {
    return background[i] & beside(background, i) & ~(above[i] ^ beside(above, i));
  });
  return 2.0f * alike / max(1, pairs) - 1 > least_correlation ? bend : 0;
}

DEVICE bool has_smeared_outliers(const float* image, Mask peaks, float* room) {
  constexpr float SPECK_SIGMAS = 5, SMEARED = 0.1f, SHARP = 0.5f;
  constexpr int MANY_SPECKS = 6;
  const int height = peaks.height, width = peaks.width;
  // The mean of a pixel's four neighbours over itself, or NaN if it is no peak.
  const auto smear = [&](int y, int x) {
    const float* own = image + y * width + x;
    const float up = y ? own[-width] / *own : 0, down = y + 1 < height ? own[width] / *own : 0;
    const float left = x ? own[-1] / *own : 0, right = x + 1 < width ? own[1] / *own : 0;
    return fmax(fmax(up, down), fmax(left, right)) < 1 ? (up + down + left + right) / 4
                                                       : not_a_number();
  };
  peaks.fill_where(
      [&](int i) { return peaks.inside(i % peaks.across()); },
      [&](int y, int x) { return fabsf(image[y * width + x]) > SPECK_SIGMAS && smear(y, x) < 1; });
  const Pool smears = collect(room, peaks, smear);
  if (smears.count < MANY_SPECKS) return false;
  const float typical = nth(smears, (smears.count - 1) / 2) / 2 + nth(smears, smears.count / 2) / 2;
  const double bright = double(mark_past(peaks, peaks.words, image, 1, 0)) / smears.count;
  return typical > SMEARED && (typical < SHARP || (0.2 < bright && bright < 0.8));
}

// `dark` is -1 where both polarities are looked for.
DEVICE Doubt doubt_of(int height, int width, int scales, int dark, const Strided& masked,
                      const Memory& memory) {
  constexpr float SPECKLE_BEND = 0.15f, SPECKLE_CORRELATION = 0.4f;
  constexpr float CROWD_BEND = 0.1f, CROWD_CORRELATION = 0.25f;
  constexpr double MAX_GAPS = 2.0 / 3, PLAIN_P = 1e-12, WIDE_OBJECT_P = 1e-5, COMPARABLE = 4,
                   OUTWEIGHS = 2;
  constexpr int MANY_CLUSTERS = 3;
  const i64 image = blockIdx.x, pixels = i64(height) * width;
  const auto mask = [&](const u32* words) { return Mask{(u32*)words, height, width}.next(image); };
  const float* residual = memory.residual + image * pixels;
  float* room = memory.room + image * pixels;
  const auto bend_if = [&](float least_bend, float least_correlation) {
    return correlated_bend(residual, mask(memory.background), mask(memory.marks), room, least_bend,
                           least_correlation);
  };
  if (!memory.detected[image]) {
    const int usable = count_of(mask(memory.usable));
    if (usable < (1 - MAX_GAPS) * pixels) {
      const int by_caller = sum_of<int>(masked.data ? pixels : 0, [&](int i) {
        return *masked.at(image, i / width, i % width) != 0;
      });
      if (pixels - usable - by_caller > MAX_GAPS * (pixels - by_caller)) return MOSTLY_GAPS;
    }
    const float bend = bend_if(CROWD_BEND, CROWD_CORRELATION);
    return bend && (dark < 0 || dark == (bend < 0)) ? CROWDED : NONE;
  }
  if (memory.p_value[image] > PLAIN_P) {
    if (memory.posterised[image]) return POSTERISED;
    if (bend_if(SPECKLE_BEND, SPECKLE_CORRELATION)) return SPECKLE;
  }
  int2 rare = {0, 0};
  double2 heaviest = {0, 0};
#pragma unroll 1
  for (int scale = 0; scale < scales; ++scale) {
    const i64 bright = 2ll * scale * gridDim.x + image, other = bright + gridDim.x;
    rare = {max(rare.x, memory.rare[bright]), max(rare.y, memory.rare[other])};
    heaviest = {fmax(heaviest.x, memory.heaviest[bright]),
                fmax(heaviest.y, memory.heaviest[other])};
  }
  const bool alike = fmax(heaviest.x, heaviest.y) < COMPARABLE * fmin(heaviest.x, heaviest.y);
  if (min(rare.x, rare.y) >= MANY_CLUSTERS && alike) return TEXTURE;
  if (dark >= 0 && !memory.has_blatant[2 * image + dark]) {
    if (dark ? heaviest.x > OUTWEIGHS * heaviest.y : heaviest.y > OUTWEIGHS * heaviest.x)
      return dark ? BRIGHTER : DARKER;
  }
  const bool may_be_specks = memory.widest_p_value[image] > WIDE_OBJECT_P;
  return may_be_specks && has_smeared_outliers(residual, mask(memory.marks), room) ? SPECKS : NONE;
}

// A block owns an image. Barriers order all its accesses but the atomics.
KERNEL find_doubts(int height, int width, int scales, int dark, Strided masked,
                   const __grid_constant__ Memory memory) {
  const Doubt doubt = doubt_of(height, width, scales, dark, masked, memory);
  if (threadIdx.x == 0) memory.doubts[blockIdx.x] = doubt;
}
