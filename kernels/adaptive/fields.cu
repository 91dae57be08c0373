// The smoothed fields of _adaptive/fields.py, whose constants these are, at all scales at once.
// Launches: smooth_scores, measure_fields, rescale_fields. Fields are numbered [scale][image].
#include "robust.cuh"
#include "smoothing.cuh"

constexpr int MAX_SCALES = 3;

struct Scale {
  Taps taps, support_taps;
  float width, draws_in_tails, white, white_slope;
};

struct Scales {
  Scale of[MAX_SCALES];
};

struct Gains {
  float bright, dark, typical_support;
};

struct Memory {
  const float *scores, *blatant;
  const bool *has_blatant, *is_whole;
  const u32 *usable, *background;
  float *fields, *supports, *added, *room;
  Gains* gains;
  int* areas;
  double* roughness;
};

// One field's share of the memory. Supports and added fields exist only where they are needed.
struct Field {
  const Memory& memory;
  int height, width, image, scale;
  i64 first;

  DEVICE Field(const Memory& memory, int height, int width, int images, int number)
      : memory(memory),
        height(height),
        width(width),
        image(number % images),
        scale(number / images),
        first(i64(number) * height * width) {}

  DEVICE bool is_whole() const { return memory.is_whole[image]; }
  DEVICE bool has_blatant() const {
    return memory.has_blatant[2 * image] || memory.has_blatant[2 * image + 1];
  }
  DEVICE Mask mask(const u32* words) const { return Mask{(u32*)words, height, width}.next(image); }
};

// A block owns a tile of one field.
KERNEL smooth_scores(int height, int width, int images, const __grid_constant__ Scales scales,
                     const __grid_constant__ Memory memory) {
  // The scores, the usable pixels and the blatant objects. In registers these would not fit.
  __shared__ struct {
    const float* in;
    float* out;  // null if it is not needed
    Mask usable;
    Taps taps;
    float width;
  } jobs[3];
  for_each(3, [&](int source) {
    const Field field(memory, height, width, images, SmoothedTile(height, width).image);
    const Scale& scale = scales.of[field.scale];
    const i64 first = i64(field.image) * height * width;
    const Mask usable = field.mask(memory.usable);
    auto& job = jobs[source];
    job = {memory.scores + first, memory.fields + field.first, usable,
           source == 1 ? scale.support_taps : scale.taps, scale.width};
    if (source == 1)
      job.in = nullptr, job.out = field.is_whole() ? nullptr : memory.supports + field.first;
    if (source == 2)
      job.in = memory.blatant + first,
      job.out = field.has_blatant() ? memory.added + field.first : nullptr;
  });
#pragma unroll 1
  for (const auto& job : jobs) {
    if (!job.out) continue;
    if (job.width <= 1) {
      smooth_tile<3>(job.in, job.usable, job.taps, job.out);
    } else if (job.width <= 2) {
      smooth_tile<6>(job.in, job.usable, job.taps, job.out);
    } else {
      smooth_tile<MAX_RADIUS>(job.in, job.usable, job.taps, job.out);
    }
  }
}

// A block owns a field. Barriers order all its accesses.
KERNEL measure_fields(int height, int width, int images, const __grid_constant__ Scales scales,
                      const __grid_constant__ Memory memory) {
  constexpr int SUPPORT_SAMPLES = 2048, MIN_WIDTHS = 8;
  constexpr double TAIL_SHARE = 0.005;
  constexpr float TAIL_REACH = 2.65f, MIN_SIGMA = 0.98f;
  __shared__ float cut_off[MAX_RADIUS + 1];  // the support that is lost so far from an edge
  __shared__ float found[4];  // the slopes down and across, and the reach of the two tails
  const Field field(memory, height, width, images, blockIdx.x);
  const Scale& scale = scales.of[field.scale];
  const float *values = memory.fields + field.first,
              *supports = field.is_whole() ? nullptr : memory.supports + field.first;
  float* room = memory.room + field.first;
  for_each(MAX_RADIUS + 1, [&](int distance) {
    cut_off[distance] = 0;
    for (int tap = distance + 1; tap <= MAX_RADIUS; ++tap)
      cut_off[distance] += scale.support_taps.at[tap];
  });
  const auto along = [&](int place, int length) {
    return 1 - cut_off[min(place, MAX_RADIUS)] - cut_off[min(length - 1 - place, MAX_RADIUS)];
  };
  const auto even = [&](int y, int x) {
    return values[y * width + x] * rsqrtf(supports ? fmax(supports[y * width + x], 1e-6f)
                                                   : along(y, height) * along(x, width));
  };

  const Places places(field.mask(memory.background));
  float size = 0;
#pragma unroll 1
  for (int kind = 0; kind < 3; ++kind) {  // steps down, steps across, and the values themselves
    const Pool pool = places.sample(room, [&](int y, int x) {
      if (kind == 2) return even(y, x);
      return places.usable.from(y + 1 - kind, x + kind) & 1
                 ? even(y + 1 - kind, x + kind) - even(y, x)
                 : not_a_number();
    });
    const int tail = kind == 2 && scale.draws_in_tails ? pool.count * TAIL_SHARE : 0;
    const float high = tail ? nth(pool, pool.count - 1 - tail) : 0,
                low = tail ? nth(pool, tail) : 0;
    size = spread(pool) / scale.white;
    once([&] {
      kind < 2 ? found[kind] = size / scale.white_slope : (found[2] = high, found[3] = -low);
    });
  }
  float typical = along(height / 2, height) * along(width / 2, width);
  if (supports) {
    typical = upper_median(
        Places(field.mask(memory.usable), SUPPORT_SAMPLES).sample(room, [&](int y, int x) {
          return supports[y * width + x];
        }));
  }
  if (threadIdx.x) return;
  const bool tall = height >= MIN_WIDTHS * scale.width, wide = width >= MIN_WIDTHS * scale.width;
  const float slope = tall && wide ? sqrtf(found[0] * found[1])
                      : tall       ? found[0]
                      : wide       ? found[1]
                                   : 0;
  const float sigma = fmax(fmax(size, sqrtf(size * slope)), MIN_SIGMA), unit = sigma * scale.white;
  const auto gain = [&](float reach) {
    const float ratio = fmax(reach / unit / TAIL_REACH, 1.0f);
    return 1 / (ratio * ratio * unit);
  };
  memory.gains[blockIdx.x] = {gain(found[2]), gain(found[3]), typical ? typical : 1};
  memory.areas[blockIdx.x] = supports ? 0 : height * width;
  memory.roughness[blockIdx.x] = fmax(slope, MIN_SIGMA) * fmax(slope, MIN_SIGMA) / (sigma * sigma);
}

// A warp owns a row, and a thread writes only the pixels that it has read.
KERNEL rescale_fields(int height, int width, int images, const __grid_constant__ Scales scales,
                      const __grid_constant__ Memory memory) {
  constexpr float MIN_SUPPORT = 0.25f;
  const Row row(height);
  if (row.y >= height) return;
  const Field field(memory, height, width, images, row.image);
  const Gains gains = memory.gains[row.image];
  const i64 first = field.first + row.y * width;
  const bool is_whole = field.is_whole(), has_blatant = field.has_blatant();
  const float added_gain = 1 / scales.of[field.scale].white,
              typical_gain = rsqrtf(gains.typical_support);
  int area = 0;
#pragma unroll 1
  for (i64 i = first + lane(); i < first + width; i += 32) {
    float value = memory.fields[i], gain = typical_gain;
    value *= value > 0 ? gains.bright : gains.dark;
    if (has_blatant) value += memory.added[i] * added_gain;
    if (!is_whole) {
      const bool judged = memory.supports[i] > MIN_SUPPORT * gains.typical_support;
      gain = judged ? fmin(gain, rsqrtf(memory.supports[i])) : 0;
      area += judged;
    }
    memory.fields[i] = value * gain;
  }
  if (is_whole) return;
  area = warp_sum(area);
  if (lane() == 0) atomicAdd(memory.areas + row.image, area);
}
