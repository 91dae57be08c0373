// Pixels as continuous floats, as _adaptive/ties.py defines them, whose constants these are.
// Launches: measure_rounding, add_dither.
#include "../common/values.cuh"
#include "robust.cuh"

struct Rounding {
  u64 centre;  // a pixel's bits
  double scale;
  float dither;  // over the scale
  u32 salt;
};

struct Memory {
  const u32* usable;
  u32 *marked, *still_usable;
  double* sizes;  // `room` for each image
  Rounding* roundings;
  bool* posterised;
  float* out;
  i64 room;
};

// A pixel's distance from the centre, as exactly as a double can hold it.
DEVICE double centred(Bits bits, Bits centre) {
  if (PIXEL_BYTES < 8 || PIXEL_KIND == 'f') return exact_value(bits) - exact_value(centre);
  const bool below = PIXEL_KIND == 'i' ? i64(bits) < i64(centre) : bits < centre;
  return below ? -double(centre - bits) : double(bits - centre);
}

struct Image {
  Strided pixels;
  Mask usable;
  double* sizes;
  int room, unequal;
  Bits centre;

  DEVICE Bits bits(int y, int x) const { return read_pixel(pixels.at(blockIdx.x, y, x)); }
  DEVICE double at(int y, int x) const { return centred(bits(y, x), centre); }

  // The order of the sizes is left to chance, since only their order statistics are used. A
  // sample always fits. All the pixels fit unless over a sixth of their pairs differ, where the
  // sample showed hardly any; then chance also picks which of the sizes are kept.
  DEVICE void add(double size) {
    const int index = atomicAdd(&unequal, 1);
    if (index < room) sizes[index] = size;
  }
  DEVICE int held() const { return min(unequal, room); }
};
__shared__ Image image;

// Sets the centre, and returns the sample's median distance from it.
DEVICE double find_centre(const Places& places, const Rule& all) {
  const auto read = [&](int i, Bits& key) {
    int y, x;
    const bool usable = places.find(i, y, x);
    key = all.offset_with_one_zero(image.bits(y, x));
    return usable && is_finite(exact_value(image.bits(y, x)));
  };
  Bits key;
  const int count = sum_of<int>(places.length(), [&](int i) { return read(i, key); });
  if (!count) return 0;
  const Bits centre = all.bits_at(select_key<Bits>(places.length(), count / 2, read));
  once([&] { image.centre = centre; });
  for_each(places.length(), [&](int i) {
    if (read(i, key)) image.add(fabs(centred(all.bits_at(key), centre)));
  });
  return select(image.sizes, image.held(), image.held() / 2);
}

// Collects the sizes of the steps that are not 0. Returns the number of pairs, and the salt.
ROUTINE int2 collect_steps(Places places) {
  once([] { image.unequal = 0; });
  u32 salt = 0;
  const int pairs = sum_of<int>(places.length(), [&](int i) {
    int y, x, count = 0;
    if (!places.find(i, y, x)) return 0;
#pragma unroll 1
    for (int pair = 0; pair < 3; ++pair) {
      const int row = y + (pair == 2 ? 2 : 0), column = x + (pair + 1) % 3;
      if (!(places.usable.from(row, column) & 1)) continue;
      const double step = image.at(row, column) - image.at(y, x);
      if (!is_finite(step)) continue;
      ++count;
      if (step) image.add(fabs(step));
      salt += step > 0 ? scrambled(i * places.step + 1) : 0;
    }
    return count;
  });
  return {pairs, int(sum_of<u32>(THREADS, [&](int) { return salt; }))};
}

// Marks the usable pixels whose distance from the centre has one of these signs, and counts them.
ROUTINE int mark(Mask marked, bool below, bool above) {
  marked.fill_where(
      [](int i) { return image.usable[i]; },
      [&](int y, int x) { return image.at(y, x) < 0 ? below : image.at(y, x) > 0 && above; });
  return count_of(marked);
}

// A block owns an image. Barriers order all its accesses but the atomics.
KERNEL measure_rounding(Batch batch, Rule all, int height, int width, Memory memory) {
  constexpr int ABOUT = 2048, MIN_UNEQUAL = 256, MIN_GREY = 8;
  constexpr double PRECISION = 1e-4, FLAT_TIES = 0.6, POSTERISED_DITHER = 6,
                   DRAWING_DITHER = 1. / 16;
  const Mask usable = Mask{(u32*)memory.usable, height, width}.next(blockIdx.x);
  once([&] {
    image = {batch.pixels, usable, memory.sizes + blockIdx.x * memory.room, int(memory.room)};
  });
  Places places(usable, ABOUT);
  const double typical = find_centre(places, all);
  int2 found = collect_steps(places);
  if (image.unequal < MIN_UNEQUAL && places.step > 1) {
    places.step = 1;
    found = collect_steps(places);
  }
  const int count = image.held();
  double scale = 1, dither = 0;
  bool posterised = false;
  if (count) {
    const double ties = 1 - double(image.unequal) / found.x;
    const Mask marked = Mask{memory.marked, height, width}.next(blockIdx.x);
    bool is_flat = false;
    if (ties > FLAT_TIES) {
      mark(marked, true, true);
      is_flat = !is_sparse(marked);
    }
    dither = select(image.sizes, count, is_flat ? 0 : int(fmin(ties, 0.25) * count));
    if (is_flat) {
      posterised = fabs(exact_value(image.centre)) >= MIN_GREY * dither &&
                   (dither == 1 || (mark(marked, true, false) && mark(marked, false, true)));
      dither *= posterised ? POSTERISED_DITHER : DRAWING_DITHER;
    }
    dither = fmax(dither, PRECISION * typical);
    scale = select(image.sizes, count, count / 2);
  }
  if (threadIdx.x) return;
  memory.roundings[blockIdx.x] = {image.centre, scale, float(dither / scale), u32(found.y)};
  memory.posterised[blockIdx.x] = posterised;
}

// A warp owns a row. Taking a pattern away may have made more NaN, so the mask is written anew.
KERNEL add_dither(Batch batch, Rule all, int height, int width, Memory memory) {
  constexpr float LIMIT = 1e6f;
  const Row row(height);
  if (row.y >= height) return;
  const Rounding rounding = memory.roundings[row.image];
  const double gain = 1 / rounding.scale;
  const i64 line = i64(row.image) * height + row.y;
  const char* address = batch.pixels.at(row.image, row.y, lane());
  i64 i = line * ceil_div(width, 32);
#pragma unroll 1
  for (int x = lane(); x - lane() < width; x += 32, address += 32 * batch.pixels.column_stride) {
    const double exact = memory.usable[i] >> lane() & 1
                             ? centred(read_pixel(address), rounding.centre)
                             : not_a_number();
    const u32 usable = __ballot_sync(FULL_WARP, exact == exact);
    if (lane() == 0) memory.still_usable[i] = usable;
    ++i;
    if (x >= width) continue;
    const float value = sizeof(Real) == 4 ? exact * gain : exact / rounding.scale;
    const float uniform = (scrambled(rounding.salt + row.y * width + x) >> 8) * 0x1p-24f;
    memory.out[line * width + x] =
        (exact == exact ? clip(value, LIMIT) : 0) + (uniform - 0.5f) * rounding.dither;
  }
}
