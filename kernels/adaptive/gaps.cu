// Missing data, as _adaptive/noise/gaps.py and _adaptive/noise/constants.py define it, whose
// constants these are. Launches: compare_neighbours, find_gaps. Only the first reads every pixel of
// an image that has no constant region.
#include "../common/pixels.cuh"
#include "robust.cuh"

constexpr int TILE = 8, MIN_SQUARE = 3, MIN_LINE = 16;
constexpr double MAX_TIES = 0.9;

// An image's working masks. The first two mark all equal neighbours, whether usable or not.
enum Plane { SAME_ACROSS, SAME_DOWN, ACROSS, DOWN, CONSTANT, MARKED, REST, ONE, OTHER, PLANES };

struct Memory {
  u32 *usable, *gaps, *planes;
  float* shares;  // one for each tile
};

struct Image {
  Strided pixels;
  Rule all;  // accepts every value but NaN
  Mask usable, gaps, planes;

  DEVICE Bits key(int y, int x) const {
    return all.offset_with_one_zero(read_pixel(pixels.at(blockIdx.x, y, x)));
  }
  DEVICE Mask operator[](Plane plane) const { return planes.next(plane); }
};
__shared__ Image image;

// A warp owns a row, and writes only that row's words.
KERNEL compare_neighbours(Batch batch, Rule all, int height, int width, Memory memory) {
  const Row row(height);
  if (row.y >= height) return;
  const Mask usable = Mask{memory.usable, height, width}.next(row.image);
  const Mask same = Mask{memory.planes, height, width}.next(i64(row.image) * PLANES);
  const char* pixels = batch.pixels.at(row.image, row.y, 0);
  const i64 stride = batch.pixels.column_stride;
  const i64 below = row.y + 1 < height ? batch.pixels.row_stride : 0;
  const Bits all_but_sign = all.fold ? Bits(all.fold) : ~Bits(0);  // Floats have two zeros.
  int i = row.y * usable.across();
#pragma unroll 1
  for (int x = lane(); x - lane() < width; x += 32, ++i) {
    const int column = min(x, width - 1);
    const char* address = pixels + column * stride;
    const Bits own = read_pixel(address);
    const auto where_equal = [&](i64 step) {
      const Bits other = read_pixel(address + step);
      return __ballot_sync(FULL_WARP, other == own || !((other | own) & all_but_sign));
    };
    const u32 numbers = __ballot_sync(FULL_WARP, x < width && all.holds(own));
    const u32 excluded = __ballot_sync(FULL_WARP, batch.is_excluded(row.image, row.y, column));
    const u32 across = where_equal(x + 1 < width ? stride : 0), down = where_equal(below);
    if (lane()) continue;
    usable[i] = numbers & ~excluded;
    same[i] = across & numbers & (x + 32 < width ? FULL_WARP : usable.inside(x >> 5) >> 1);
    same.next(1)[i] = row.y + 1 < height ? down & numbers : 0;
  }
}

// Keeps the equal neighbours of which both are in a mask.
ROUTINE void find_neighbours(Mask among) {
  const Mask across = image[ACROSS], down = image[DOWN];
  across.fill_by_place([&](int y, int x) {
    const int i = y * among.across() + (x >> 5);
    down[i] = image[SAME_DOWN][i] & among[i] & among.word(y + 1, x >> 5);
    return image[SAME_ACROSS][i] & among[i] & among.from(y, x + 1);
  });
}

ROUTINE float tie_chance(float* room) {
  const Mask usable = image.usable;
  const int across = ceil_div(usable.width, TILE), tiles = across * ceil_div(usable.height, TILE);
  const Pool shares = pool_of(room + i64(blockIdx.x) * tiles, tiles, [&](int tile) {
    const int top = tile / across * TILE, k = tile % across / 4;
    const u32 columns = 0xffu << tile % across % 4 * TILE;
    int pairs = 0, equal = 0;
#pragma unroll 1
    for (int y = top; y < min(top + TILE, usable.height); ++y) {
      const int i = y * usable.across() + k;
      const u32 own = usable[i] & columns;
      pairs += __popc(own & usable.from(y, 32 * k + 1)) + __popc(own & usable.word(y + 1, k));
      equal += __popc(own & image[ACROSS][i]) + __popc(own & image[DOWN][i]);
    }
    return equal < pairs ? float(equal) / pairs : not_a_number();
  });
  return shares.count ? upper_median(shares) : 1;
}

// Writes the constant regions, and returns their size.
ROUTINE int constant_regions(float ties) {
  constexpr float CHANCE = 1e-4f;
  const Mask constant = image[CONSTANT], one = image[ONE], other = image[OTHER];
  const float area = logf(CHANCE / constant.height / constant.width) /
                     logf(fmin(fmax(ties, 1e-3f), float(MAX_TIES)));
  const int side = max(MIN_SQUARE, int(ceilf(sqrtf(area))) + 1);
  const int line = max(MIN_LINE, int(ceilf(area)));
  constant.fill([](int) { return 0; });
#pragma unroll 1
  for (int kind = 0; kind < 3; ++kind) {
    const int tall = kind == 0 ? side : kind == 1 ? 1 : line;
    const int wide = kind == 0 ? side : kind == 1 ? line : 1;
    if (wide > 1) filter(one, image[ACROSS].words, 0, 0, tall - 1, wide - 2, true);
    if (tall > 1) filter(wide > 1 ? other : one, image[DOWN].words, 0, 0, tall - 2, wide - 1, true);
    if (kind == 0) one.fill([&](int i) { return one[i] & other[i]; });
    if (!count_of(one)) continue;
    filter(other, one.words, 1 - tall, 1 - wide, 0, 0, false);
    constant.fill([&](int i) { return constant[i] | other[i]; });
  }
  return count_of(constant);
}

// The median of a sample of a mask's pixels, which is any value that most of them have.
ROUTINE Bits commonest(Mask among) {
  const Places places(among);
  int y, x;
  const int count = sum_of<int>(places.length(), [&](int i) { return places.find(i, y, x); });
  if (!count) {
    const int first = -reduce<Greatest, int>(among.size(), -among.size(),
                                             [&](int i) { return among[i] ? -i : -among.size(); });
    return image.key(first / among.across(), first % among.across() * 32 + __ffs(among[first]) - 1);
  }
  return select_key<Bits>(places.length(), count / 2, [&](int i, Bits& key) {
    const bool found = places.find(i, y, x);
    key = image.key(y, x);
    return found;
  });
}

ROUTINE bool is_field_of_noise(int constants) {
  constexpr double MIN_ALIKE = 0.8, MIN_SOLID = 0.4, MIN_TURNS = 0.06;
  const Mask constant = image[CONSTANT], solid = image[ONE];
  const int varied = count_of(image.usable) - constants;
  if (varied > constants) return true;
  const Bits level = commonest(constant);
  const Places places(constant);
  const double excess = sum_of<double>(places.length(), [&](int i) {
    int y, x;
    return places.find(i, y, x) ? (image.key(y, x) == level) - MIN_ALIKE : 0;
  });
  if (excess < 0) return false;
  widen(solid, constant, TILE / 2);
  solid.fill([&](int i) { return image.usable[i] & ~solid[i]; });
  const int solids = count_of(solid);
  if (solids <= MIN_SOLID * varied) return false;
  const int turns = sum_of<int>(solid.height, [&](int y) {
    int count = 0, last = 0;
#pragma unroll 1
    for (int x = 1; x < solid.width; ++x) {
      if (!solid.at(y, x)) continue;
      const Bits here = image.key(y, x), before = image.key(y, x - 1);
      const int way = before > Bits(image.all.span) ? 0 : (here > before) - (here < before);
      count += way * last < 0;
      last = way ? way : last;
    }
    return count;
  });
  return turns > MIN_TURNS * solids;
}

// Takes as gaps the usable parts of a mask that reach the edge, alone or through unusable pixels.
ROUTINE int gaps_from(Mask mask) {
  const Mask ways = image[OTHER], gaps = image.gaps, usable = image.usable;
  ways.fill_by_place([&](int y, int x) { return mask.word(y, x >> 5) | ~usable.word(y, x >> 5); });
  reach_edge(gaps, ways);
  gaps.fill([&](int i) { return gaps[i] & usable[i]; });
  return count_of(gaps);
}

ROUTINE void add_fringe() {
  constexpr int RADIUS = 5, MIN_COUNT = 5;
  constexpr double MAX_FRINGE = 0.08;
  const Mask usable = image.usable, rest = image[REST], clipped = image[MARKED];
  const Mask fringe = image[ONE], gaps = image.gaps;
  rest.fill([&](int i) { return usable[i] & ~gaps[i]; });
  const int others = count_of(rest);
#pragma unroll 1
  for (int side = 0; side < 2; ++side) {
    const u64 flip = side ? 0 : ~0ull;
    const Bits extreme = flip ^ reduce<Greatest, u64>(usable.size(), 0, [&](int i) {
                           u64 most = 0;
                           usable.for_each_bit(i, usable[i], [&](int y, int x) {
                             most = max(most, image.key(y, x) ^ flip);
                           });
                           return most;
                         });
    clipped.fill_where([&](int i) { return usable[i]; },
                       [&](int y, int x) { return image.key(y, x) == extreme; });
    if (!gaps.count([&](int i) { return clipped[i] & gaps[i]; })) continue;
    clipped.fill([&](int i) { return clipped[i] & rest[i]; });
    const int count = count_of(clipped);
    if (!count || count >= MAX_FRINGE * others) continue;
    widen(fringe, clipped, RADIUS);
    const auto is_fringe = [&](int y, int x) {
      int near = 0;
#pragma unroll 1
      for (int row = y - RADIUS; row <= y + RADIUS; ++row) {
        near += __popc(clipped.from(row, x - RADIUS) & through(2 * RADIUS));
      }
      return near >= MIN_COUNT;
    };
    fringe.fill_where([&](int i) { return fringe[i]; }, is_fringe);
    fringe.fill([&](int i) { return fringe[i] | gaps[i]; });
    gaps_from(fringe);
  }
}

DEVICE void constant_gaps(float* room) {
  if (!count_of(image.usable)) return;
  find_neighbours(image.usable);
  const float ties = tie_chance(room);
  if (ties < float(MAX_TIES)) {
    const int constants = constant_regions(ties);
    if (!constants) return;
    if (is_field_of_noise(constants)) {
      if (gaps_from(image[CONSTANT])) add_fringe();
      return;
    }
  }
  const Bits background = commonest(image.usable);
  const Mask marked = image[MARKED];
  marked.fill_where([&](int i) { return image.usable[i]; },
                    [&](int y, int x) { return image.key(y, x) != background; });
  find_neighbours(marked);
  constant_regions(0.5f);
  marked.fill([&](int i) { return marked[i] & ~image[CONSTANT][i]; });
  if (is_sparse(marked)) gaps_from(image[CONSTANT]);
}

// Adds the lines at one edge that repeat a noisy line, as padding does.
ROUTINE void add_padding(bool columns, bool from_end) {
  const Mask gaps = image.gaps;
  const int lines = columns ? gaps.width : gaps.height, length = columns ? gaps.height : gaps.width;
  const auto count_in = [&](Plane plane, int line) {
    const Mask same = image[plane];
    return sum_of<int>(length,
                       [&](int i) { return columns ? same.at(i, line) : same.at(line, i); });
  };
  int count = 0, repeated = 0;
  for (; count < lines / 4; ++count) {
    repeated = count_in(columns ? SAME_ACROSS : SAME_DOWN, from_end ? lines - 2 - count : count);
    if (repeated < length) break;
  }
  if (!count || count == lines / 4 || length < MIN_LINE || 2 * repeated >= length) return;
  const int ties = count_in(columns ? SAME_DOWN : SAME_ACROSS, from_end ? lines - 1 : 0);
  if (ties > MAX_TIES * (length - 1)) return;
  gaps.fill_where([&](int i) { return image.usable[i]; },
                  [&](int y, int x) {
                    const int line = columns ? x : y;
                    return gaps.at(y, x) || (from_end ? lines - 1 - line : line) < count;
                  });
}

// A block owns an image. Barriers order all its accesses.
KERNEL find_gaps(Batch batch, Rule all, int height, int width, Memory memory) {
  once([&] {
    const auto own = [&](u32* words, int planes) {
      return Mask{words, height, width}.next(i64(blockIdx.x) * planes);
    };
    image = {batch.pixels, all, own(memory.usable, 1), own(memory.gaps, 1),
             own(memory.planes, PLANES)};
  });
  image.gaps.fill([](int) { return 0; });
  constant_gaps(memory.shares);
#pragma unroll 1
  for (int edge = 0; edge < 4; ++edge) add_padding(edge / 2, edge % 2);
  if (!count_of(image.gaps)) return;
  widen(image[ONE], image.gaps, 1);
  image.gaps.fill([](int i) { return image[ONE][i]; });
  image.usable.fill([](int i) { return image.usable[i] & ~image.gaps[i]; });
}
