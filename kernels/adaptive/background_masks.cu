// Finds the suspects, the bands and the blatant objects, between the passes over the pixels.
#include "background.cuh"

enum Stage { BEFORE_ROWS, BEFORE_COLUMNS, BETWEEN_ROUNDS, BEFORE_MEANS, FINISH };

// Thresholds the smoothed image, in the tiles whose peak is high enough.
ROUTINE void mark_suspects() {
  constexpr float ERRORS = 5.5f;
  const float* field = image.memory.blatant;
  const float limit =
      ERRORS * inlier_spread(Places(image[GAUGE]).sample(image.memory.room, [&](int y, int x) {
        return field[y * image.width + x];
      }));
  image[SPARE].fill_by_place([&](int y, int x) {
    const int tile = y / TILE_ROWS * SmoothedTile::across(image.width) + x / TILE_COLUMNS;
    return image.memory.peaks[tile] > limit ? FULL_WARP : 0;
  });
  const int count = mark_past(image[BRIGHT], image[SPARE].words, field, 1, limit) +
                    mark_past(image[DARK], image[SPARE].words, field, -1, limit);
  once([&] { image.state().has_objects = count > 0; });
}

// Marks the usable pixels that are not in an object, unless that is a strip along their line.
ROUTINE void mark_clear(bool columns) {
  image[CLEAR].fill([](int i) { return image.usable()[i]; });
  if (!image.state().has_objects) return;
  widen(image[SPARE], image[BRIGHT], 1);
  widen(image[SPARE + 1], image[DARK], 1);
  find_strips(image.way(columns), image.usable(), image[SPARE].words, image[SPARE + 1].words);
  const Mask clear = image[CLEAR];
  clear.fill_where(
      [&](int i) { return clear[i] & (image[SPARE][i] ^ image[SPARE + 1][i]); },
      [&](int y, int x) { return !image.way(columns).lines[columns ? x : y].is_strip; });
  clear.fill([&](int i) { return image.usable()[i] & ~clear[i]; });
}

ROUTINE Pool sample_lines(bool columns) {
  return find_middles(
      image.way(columns), image[CLEAR], work().few, image.memory.room, [&](int line, int i) {
        const float* residual = image.memory.residual;
        return columns ? residual[i * image.width + line] - image.memory.lines[i].fresh
                       : residual[line * image.width + i];
      });
}

// Finds all that `sum_lines` needs.
DEVICE void prepare_lines(bool columns) {
  for_each(image.way(columns).count, [&](int line) { image.way(columns).lines[line].fresh = 0; });
  if (!image.way(columns).can_be_banded()) return;
  mark_clear(columns);
  measure_lengths(image.way(!columns), image.usable());
  find_thirds(image.way(!columns), image.state().thirds);
  measure_lengths(image.way(columns), image[CLEAR]);
  const float reach = CLIP * spread(sample_lines(columns));
  once([&] { image.state().reach = reach; });
}

// Leaves out the places where strips of rows and of columns cross.
ROUTINE void exclude_crossings() {
  const Mask usable = image.usable();
#pragma unroll 1
  for (int columns = 0; columns < 2; ++columns) {
    if (!find_strips(image.way(columns), usable, image[BRIGHT].words, image[DARK].words)) return;
  }
  const Line *rows = image.memory.lines, *columns = rows + image.height;
  const Mask crossings = image[SPARE];
  crossings.fill_where(
      [&](int i) {
        return rows[i / usable.across()].is_strip ? usable.inside(i % usable.across()) : 0;
      },
      [&](int, int x) { return columns[x].is_strip; });
  widen(image[SPARE + 1], crossings, OBJECT_RIM);
  usable.fill([&](int i) { return usable[i] & ~image[SPARE + 1][i]; });
}

// Ends a round's search for bands, and tells whether it found any.
ROUTINE bool adopt_bands() {
  Line* lines = image.memory.lines;
  const bool columns = find_offsets(image.way(true), work().few, image.memory.room);
  const bool found = columns || image.state().has_fresh_rows;
  for_each(found ? image.height + image.width : 0,
           [&](int i) { lines[i].offset += lines[i].fresh; });
  once([&] { image.state().is_banded |= found, image.state().in_round = found; });
  return found;
}

// Gives the objects that SPARE marks their scores, and adds them to the blatant ones.
ROUTINE void score_objects(bool dark) {
  constexpr float MAX_BLATANT = 10;
  const Mask cores = image[SPARE];
  const int count = cores.count([&](int i) {
    image[BLATANT][i] |= cores[i];
    cores.for_each_bit(i, cores[i], [&](int y, int x) {
      const int place = y * image.width + x;
      image.memory.blatant[place] = clip(image.memory.even[place], MAX_BLATANT);
    });
    return cores[i];
  });
  once([&] { image.memory.has_blatant[dark] = count; });
}

DEVICE void set_objects_aside() {
  const bool is_whole = count_of(image.usable()) == image.height * image.width;
  once([&] {
    *image.memory.is_whole = is_whole;
    image.memory.has_blatant[0] = image.memory.has_blatant[1] = false;
  });
  if (!image.state().has_objects && !count_of(image[OUTLIERS])) return;
  image[BLATANT].fill([](int) { return 0; });
#pragma unroll 1
  for (int dark = 0; dark < 2; ++dark) {
    const float sign = dark ? -1 : 1;
    const float limit = small_limit(image[OUTLIERS], image.memory.even, sign, image.memory.room);
    mark_past(image[SPARE + 1], image[OUTLIERS].words, image.memory.even, sign, limit);
    small_objects(image[SPARE], image.memory.background);
    if (image.state().has_objects)
      add_wide_objects(image[SPARE], image.memory.even, sign, image[BRIGHT + dark].words);
    score_objects(dark);
  }
  widen(image[SPARE], image[BLATANT], OBJECT_RIM);
  const Mask rest = image[SPARE], background = image.mask(image.memory.background);
  if (rest.count([&](int i) { return rest[i] = background[i] & ~rest[i]; }))
    background.fill([&](int i) { return rest[i]; });
}

// A block owns an image. Barriers order all its accesses but the atomics.
KERNEL tend_masks(const __grid_constant__ Grids grids, Memory memory, Stage stage) {
  take_image(grids, memory);
  if (stage == FINISH) return set_objects_aside();
  if (stage == BETWEEN_ROUNDS || stage == BEFORE_MEANS) {
    const bool found = image.state().in_round && adopt_bands();
    if (stage == BEFORE_MEANS) return away_from_suspects(image[CLEAR], OBJECT_RIM);
    if (found && image.state().has_objects) exclude_crossings();
    return;
  }
  if (!image.state().in_round) return;
  if (stage == BEFORE_ROWS) {
    mark_suspects();
  } else {
    const bool found = find_offsets(image.way(false), work().few, image.memory.room);
    once([&] { image.state().has_fresh_rows = found; });
  }
  prepare_lines(stage == BEFORE_COLUMNS);
}
