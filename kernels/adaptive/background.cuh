// The memory for the background and the plain objects of _adaptive/background.py, whose constants
// these are. _adaptive/background_cuda.py lists the launches. The rough fit and the search for
// bands run twice, the second time only for banded images.
#pragma once
#include "bands.cuh"
#include "objects.cuh"
#include "smoothing.cuh"
#include "surfaces.cuh"

// An image's masks. The functions of objects.cuh take the first spare one, and use those after it.
enum Plane { BRIGHT, DARK, GAUGE, CLEAR, OUTLIERS, BLATANT, SPARE, PLANES = SPARE + 4 };
constexpr int OBJECT_RIM = 3;
constexpr float CLIP = 3;
constexpr float OUTLIER_SIGMAS = 5, MAX_PULL = 10;  // of _adaptive/plain_objects.py

struct State {
  int in_round;  // Both rounds start with this set, and keep it if they find bands.
  int has_fresh_rows, is_banded, has_objects;
  int thirds[THIRDS + 1];
  float sigma, reach;
  Skew skew;
};

struct Memory {
  const float* images;
  const u32 *given_usable, *gaps;
  u32 *usable, *background, *planes;
  float *residual, *even;  // Until the last pass, `even` is the despeckled image,
  float* blatant;          // and this the smoothed one.
  float *peaks, *room;
  Line* lines;  // the rows, then the columns
  State* states;
  bool *has_blatant, *is_whole;
};

// One image's share of the memory.
struct Image {
  Memory memory;

  DEVICE Image() {}
  DEVICE Image(const Memory& all, const Layout& layout, i64 number)
      : height(layout.rows.length), width(layout.columns.length) {
    const i64 pixels = number * height * width, words = number * height * ceil_div(width, 32);
    memory = {all.images + pixels,    all.given_usable + words,
              all.gaps + words,       all.usable + words,
              all.background + words, all.planes + words * PLANES,
              all.residual + pixels,  all.even + pixels,
              all.blatant + pixels,   all.peaks + number * SmoothedTile::count(height, width),
              all.room + pixels,      all.lines + number * (height + width),
              all.states + number,    all.has_blatant + 2 * number,
              all.is_whole + number};
  }

  int height, width;

  DEVICE State& state() const { return *memory.states; }
  DEVICE Mask mask(const u32* words) const { return {(u32*)words, height, width}; }
  DEVICE Mask usable() const { return mask(memory.usable); }
  DEVICE Mask operator[](int plane) const { return mask(memory.planes).next(plane); }
  DEVICE Direction way(bool columns) const {
    return {memory.lines + (columns ? height : 0), columns ? width : height,
            columns ? height : width, columns};
  }

  // A pixel less the bands of earlier rounds.
  DEVICE float at(int y, int x, bool is_banded) const {
    const float value = memory.images[y * width + x];
    return is_banded ? value - memory.lines[y].offset - memory.lines[height + x].offset : value;
  }
};
static_assert(PLANES == 10 && PARTS == 11 && sizeof(State) == 52 && sizeof(Line) == 120,
              "Change background_cuda.py too.");

// The image of a kernel in which a block owns one.
__shared__ Image image;

DEVICE void take_image(const Grids& grids, const Memory& memory) {
  take_grid(grids);
  once([&] { image = Image(memory, grids.layout, blockIdx.x); });
}

// Writes the usable pixels that are not within the radius of a suspect.
ROUTINE void away_from_suspects(Mask out, int radius) {
  const Mask any = image[SPARE], usable = image.usable();
  any.fill([&](int i) { return image[BRIGHT][i] | image[DARK][i]; });
  if (image.state().has_objects) widen(image[SPARE + 1], any, radius);
  const Mask near = image.state().has_objects ? image[SPARE + 1] : any;
  out.fill([&](int i) { return usable[i] & ~near[i]; });
}
