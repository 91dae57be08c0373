// The seams and rims of _adaptive/jumps.py, whose constants these are. The blocks' weights are
// always those in the grid's `Work`.
#pragma once
#include "blocks.cuh"

constexpr int MIN_SEAM_BLOCKS = 6;
constexpr float SEAM_ERRORS = 4;
enum Marks { KNOWN, RIMS, EDGE, AREA, FIRST, SECOND };  // The last two are spare.

// Sets `chosen` to the weights of the marked blocks, and to 0 elsewhere.
ROUTINE void choose(Marks marks) {
  for_each(grid.blocks(), [&](int block) {
    work().chosen[block] = grid.is_in(grid.marks(marks), block) ? work().weights[block] : 0;
  });
}

// The blocks' values as rows, or as columns. NaN marks those that have no weight.
struct Lines {
  const double* values;
  int count, length, apart, along;

  DEVICE Lines(const double* values, bool columns)
      : values(values),
        count(columns ? grid.across() : grid.down()),
        length(columns ? grid.down() : grid.across()),
        apart(columns ? 1 : grid.across()),
        along(columns ? grid.across() : 1) {}

  DEVICE double at(int line, int i) const {
    const int block = line * apart + i * along;
    return work().weights[block] > 0 ? values[block] : not_a_number();
  }
};

// Writes the values less the quadrants' offsets to `level`.
ROUTINE void level_quadrants() {
  __shared__ float jumps[4];  // down on the left and the right, across at the top and the bottom
  int significant = 0;
#pragma unroll 1
  for (int columns = 0; columns < 2 && min(grid.down(), grid.across()) >= MIN_SEAM_BLOCKS;
       ++columns) {
    const Lines lines(work().values, columns);
    double* bends = work().spare[0];
    const float error =
        inlier_spread(pool_of(work().pool, (lines.count - 3) * lines.length, [&](int item) {
          const int line = item / lines.length, i = item % lines.length;
          const double outer = lines.at(line + 3, i) - lines.at(line, i);
          return bends[item] = 1.5 * (lines.at(line + 2, i) - lines.at(line + 1, i)) - outer / 2;
        }));
#pragma unroll 1
    for (int half = 0; half < 2; ++half) {
      const double* seam = bends + (lines.count / 2 - 2) * lines.length + half * lines.length / 2;
      const Pool pool = pool_of(work().pool, lines.length / 2, [&](int i) { return seam[i]; });
      const float jump = upper_median(pool), sign = (jump > 0) - (jump < 0);
      const int agreeing =
          sum_of<int>(pool.length, [&](int i) { return seam[i] * sign > fabsf(jump) / 4; });
      significant +=
          5 * agreeing > 4 * pool.count && fabsf(jump) * sqrtf(pool.count) > SEAM_ERRORS * error;
      once([&] { jumps[2 * columns + half] = jump; });
    }
  }
  for_each(grid.blocks(), [&](int block) {
    work().level[block] = work().values[block];
    if (significant < 2) return;
    const bool lower = block / grid.across() >= grid.down() / 2,
               right = block % grid.across() >= grid.across() / 2;
    const float misclosure = (jumps[0] + jumps[3] - jumps[2] - jumps[1]) / 4;
    work().level[block] -= lower   ? jumps[0] - misclosure + (right ? jumps[3] - misclosure : 0)
                           : right ? jumps[2] + misclosure
                                   : 0;
  });
}

ROUTINE void mark_rims() {
  constexpr float RIM_ERRORS = 3.5f;
  const Mask rims = grid.marks(RIMS);
  rims.fill([](int) { return 0; });
#pragma unroll 1
  for (int columns = 0; columns < 2 && min(grid.down(), grid.across()) >= MIN_SEAM_BLOCKS;
       ++columns) {
    const Lines lines(work().level, columns);
    const int count = lines.count - 2, length = lines.length;
    double *slopes = work().spare[0], *jumps = work().spare[1];
    const float typical = upper_median(pool_of(work().pool, count * length, [&](int item) {
      return slopes[item] = lines.at(item / length + 2, item % length) -
                            lines.at(item / length, item % length);
    }));
    const float limit =
        RIM_ERRORS * inlier_spread(pool_of(work().pool, count * length, [&](int item) {
          Few window(work().few);
#pragma unroll 1
          for (int line = item / length - 3, last = line + 6; line <= last; ++line) {
#pragma unroll 1
            for (int i = item % length - 1, end = i + 3; i < end; ++i) {
              const float slope = slopes[mirrored(line, count) * length + mirrored(i, length)];
              window.add(slope == slope ? slope : typical);
            }
          }
          return jumps[item] = slopes[item] - window.median();
        }));
    rims.fill_where([&](int) { return rims.inside(0); },
                    [&](int y, int x) {
                      const int line = min(max((columns ? x : y) - 1, 0), count - 1);
                      return rims.at(y, x) ||
                             fabs(jumps[line * length + (columns ? y : x)]) > limit;
                    });
  }
}

// Chooses the weights of the outermost of the known blocks.
ROUTINE void choose_edge() {
  const Mask known = grid.marks(KNOWN), edge = grid.marks(EDGE), outside = grid.marks(SECOND);
  edge.fill([&](int y) { return ~known[y] & known.inside(0); });
  reach_edge(outside, edge);
  edge.fill([&](int y) {
    const u32 ends = y == 0 || y == edge.height - 1 ? FULL_WARP : 1 | 1u << (edge.width - 1);
    const u32 above_or_below = outside.word(y - 1, 0) | outside.word(y + 1, 0);
    return known[y] & (ends | outside[y] << 1 | outside[y] >> 1 | above_or_below);
  });
  choose(EDGE);
}

// Marks as the AREA the blocks that lie on a fit's plane.
ROUTINE void mark_margin(const Fit* fit) {
  const Pool steps = grid.pool([&](int block) {
    const bool both =
        block % grid.across() && work().weights[block] > 0 && work().weights[block - 1] > 0;
    return both ? work().values[block] - work().values[block - 1] : not_a_number();
  });
  const float middle = upper_median(steps);
  for_each(steps.length, [&](int i) { steps.values[i] -= middle; });
  const float limit = SEAM_ERRORS * inlier_spread(steps) * rsqrtf(2);
  grid.mark(grid.marks(AREA),
            [&](int i) { return work().weights[i] > 0 && fabs(fit->errors[i]) <= limit; });
}

// Tells whether those blocks lie round a sharp object that fills much of the image.
ROUTINE bool surrounds_an_object() {
  constexpr double MIN_SHARE = 0.2, MAX_SHARE = 0.7, MAX_OF_EDGE = 0.65, MOSTLY_SHARP = 0.9;
  widen(grid.marks(FIRST), grid.marks(AREA), 1);
  widen(grid.marks(SECOND), grid.marks(RIMS), 1);
  const auto& marks = work().marks;
  const Mask any = grid.marks(KNOWN);
  const int known = count_of(any), margin = count_of(grid.marks(AREA));
  if (!(MIN_SHARE * known < margin && margin < MAX_SHARE * known)) return false;
  const int on_edge = any.count([&](int y) { return marks[EDGE][y] & marks[AREA][y]; });
  if (on_edge <= MAX_OF_EDGE * count_of(grid.marks(EDGE))) return false;
  const auto beside = [&](int y) { return marks[FIRST][y] & marks[KNOWN][y] & ~marks[AREA][y]; };
  const int sharp = any.count([&](int y) { return beside(y) & marks[SECOND][y]; });
  return sharp > MOSTLY_SHARP * any.count(beside);
}

// Marks the largest area that no rim divides, and tells whether rims enclose another.
ROUTINE bool mark_outside() {
  constexpr double MIN_ENCLOSED = 0.02;
  const Mask known = grid.marks(KNOWN), waiting = grid.marks(FIRST), area = grid.marks(SECOND);
  waiting.fill([&](int y) { return ~grid.marks(RIMS)[y] & waiting.inside(0); });
  int total = 0, most = 0;
  while (true) {
    const int top = -reduce<Greatest, int>(waiting.height, -BLOCKS,
                                           [&](int y) { return waiting[y] ? -y : -BLOCKS; });
    if (top == BLOCKS) break;
    area.fill([&](int y) { return y == top ? waiting[y] & -waiting[y] : 0; });
    flood(area, waiting.words);
    const int size = area.count([&](int y) { return area[y] & known[y]; });
    waiting.fill([&](int y) {
      if (size > most) grid.marks(AREA)[y] = area[y];
      return waiting[y] & ~area[y];
    });
    total += size;
    most = max(most, size);
  }
  const int all = count_of(known);
  return all && total - most >= MIN_ENCLOSED * all && 4 * most >= all;
}
