// The bands of _adaptive/bands.py, whose constants these are. One block makes every call.
#pragma once
#include "robust.cuh"

constexpr int THIRDS = 3, PIECES = 8, PARTS = THIRDS + PIECES;

// What is known of one row or column.
struct Line {
  float offset;  // that all earlier rounds have found
  float fresh;   // that this round has found
  float middle, spare[3];
  int length, is_strip;
  float sums[PARTS], counts[PARTS];  // of its thirds, and then of its pieces
};

// An image's rows, or its columns.
struct Direction {
  Line* lines;
  int count, length;
  bool columns;

  DEVICE bool can_be_banded() const { return length >= 24 && count >= 8; }
  DEVICE bool at(Mask mask, int line, int i) const {
    return columns ? mask.at(i, line) : mask.at(line, i);
  }

  // The number of one line's pixels that are set in word(i).
  template <class Word>
  DEVICE int count_in(int across, int line, Word word) const {
    int total = 0;
    if (columns) {
#pragma unroll 1
      for (int y = 0; y < length; ++y) total += word(y * across + (line >> 5)) >> (line & 31) & 1;
    } else {
#pragma unroll 1
      for (int k = 0; k < across; ++k) total += __popc(word(line * across + k));
    }
    return total;
  }
};

// Sets each line's `length` to its number of pixels in the mask.
ROUTINE void measure_lengths(Direction way, Mask mask) {
  const bool is_full = count_of(mask) == way.count * way.length;
  for_each(way.count, [&](int line) {
    way.lines[line].length =
        is_full ? way.length : way.count_in(mask.across(), line, [&](int i) { return mask[i]; });
  });
}

// Sets each line's `is_strip`, and returns how many are. A pixel may be both bright and dark.
ROUTINE int find_strips(Direction way, Mask usable, const u32* bright, const u32* dark) {
  constexpr double STRIP_SHARE = 0.92;
  measure_lengths(way, usable);
  return sum_of<int>(way.count, [&](int line) {
    const int covered = way.count_in(usable.across(), line, [&](int i) {
      return usable[i] & bright[i];
    }) - way.count_in(usable.across(), line, [&](int i) { return usable[i] & dark[i]; });
    bool reaches = false;
#pragma unroll 1
    for (int step = -1; step <= 1 && abs(covered) > STRIP_SHARE * way.lines[line].length;
         step += 2) {
      int end = step > 0 ? 0 : way.length - 1;
      while (!way.at(usable, line, end)) end += step;
      const int y = way.columns ? end : line, x = way.columns ? line : end,
                i = y * usable.across() + (x >> 5);
      reaches |= (bright[i] ^ dark[i]) >> (x & 31) & 1;
    }
    return way.lines[line].is_strip = reaches;
  });
}

// Sets each line's middle, and returns some pixels' distances from theirs. The lines must have
// their lengths in `clear`. `read` takes a line and a place along it.
template <class Read>
DEVICE Pool find_middles(Direction way, Mask clear, Few::Room& few, float* room, Read read) {
  constexpr int MIN_LENGTH = 12, SPREAD_ROWS = 256;
  const int every = 1 + way.count / SPREAD_ROWS, most = min(Few::MOST, way.length);
  const int count = sum_of<int>(way.count, [&](int number) {
    Line& line = way.lines[number];
    if (line.length < MIN_LENGTH) line.length = 0;
    const int step = ceil_div(line.length, Few::MOST);
    Few samples(few);
#pragma unroll 1
    for (int i = 0; step && i < way.length && samples.count < Few::MOST; i += step) {
      if (way.at(clear, number, i)) samples.add(read(number, i));
    }
    const float middle = line.middle = samples.count ? samples.median() : 0;
    if (number % every) return 0;
#pragma unroll 1
    for (int i = 0; i < most; ++i)
      room[number / every * most + i] = i < samples.count ? samples[i] - middle : not_a_number();
    return samples.count;
  });
  return {room, ceil_div(way.count, every) * most, count};
}

// The place before which so many thirds of the usable pixels lie. `other` has their lengths.
ROUTINE void find_thirds(Direction other, int* edges) {
  const i64 total = sum_of<int>(other.count, [&](int i) { return other.lines[i].length; });
  for_each(THIRDS + 1, [&](int third) {
    int place = 0;
    for (i64 reached = 0; place < other.count; ++place) {
      reached += other.lines[place].length;
      if (third < THIRDS && THIRDS * reached >= third * total) break;
    }
    edges[third] = place;
  });
}

ROUTINE bool thirds_agree(Direction way) {
  constexpr float ERRORS = 3.5f, MIN_SHARE = 0.5f;
#pragma unroll 1
  for (int scale = 1; scale <= 16 && way.count / scale >= 4; scale *= 4) {
    const int count = way.count / scale;
    for_each(THIRDS * count, [&](int item) {
      const int third = item % THIRDS;
      const Line* line = way.lines + item / THIRDS * scale;
      float total = 0;
#pragma unroll 1
      for (int i = 0; i < scale; ++i)
        total += line[i].sums[third] * rsqrtf(fmax(line[i].counts[third], 1.0f));
      way.lines[item / THIRDS].spare[third] = total / scale;
    });
    double products = 0, least = infinity(), variance = 0;
#pragma unroll 1
    for (int third = 0; third < THIRDS; ++third) {
      const double product = sum_of<double>(count, [&](int i) {
        return double(way.lines[i].spare[third]) * way.lines[i].spare[(third + 1) % THIRDS];
      });
      products += product;
      least = fmin(least, product);
    }
#pragma unroll 1
    for (int lag = 0; lag < 4; ++lag) {
      const double covariance =
          sum_of<double>(count - lag,
                         [&](int i) {
                           const float *a = way.lines[i].spare, *b = way.lines[i + lag].spare;
                           return double(a[0] - a[2]) * (b[0] - b[2]) / 2 +
                                  double(a[0] + a[2] - 2 * a[1]) * (b[0] + b[2] - 2 * b[1]) / 6;
                         }) /
          (2 * (count - lag));
      variance += (lag ? 2 : 1) * covariance * covariance;
    }
    if (least > MIN_SHARE * products / THIRDS && products > ERRORS * sqrt(3 * count * variance))
      return true;
  }
  return false;
}

// The median of one field of the lines around a line. `first` is that field of line 0.
ROUTINE float among_neighbours(const float* first, int line, int count, Few::Room& few) {
  constexpr int RADIUS = 5;
  Few values(few);
#pragma unroll 1
  for (int other = line - RADIUS; other <= line + RADIUS; ++other) {
    values.add(first[i64(min(max(other, 0), count - 1)) * (sizeof(Line) / sizeof(float))]);
  }
  return values.median();
}

// Sets the lines' fresh offsets from their sums, if they are banded, and tells whether they are.
ROUTINE bool find_offsets(Direction way, Few::Room& few, float* room) {
  constexpr float LINE_SIGMAS = 4, UNEVEN = 2;
  enum { OFFSET, HEIGHT, UNEVENNESS };
  if (!way.can_be_banded() || !thirds_agree(way)) return false;
  Line* lines = way.lines;
  const float typical_height = spread(pool_of(room, way.count, [&](int number) {
    Line& line = lines[number];
    line.spare[OFFSET] = (line.sums[0] + line.sums[1] + line.sums[2]) /
                         fmax(line.counts[0] + line.counts[1] + line.counts[2], 1.0f);
    // Each piece's count gives way to how far its mean is from those of the lines around.
    float* own = line.counts + THIRDS;
    int known = 0;
#pragma unroll 1
    for (int piece = 0; piece < PIECES; ++piece) {
      if (!own[piece]) continue;
      own[known++] = line.sums[THIRDS + piece] -
                     among_neighbours(lines->sums + THIRDS + piece, number, way.count, few);
    }
    const float height = line.spare[HEIGHT] = own_median(own, 1, known);
    float squares = 0;
#pragma unroll 1
    for (int piece = 0; piece < known; ++piece)
      squares += (own[piece] - height) * (own[piece] - height);
    line.spare[UNEVENNESS] = known ? sqrtf(squares / known) : not_a_number();
    return height;
  }));
  const float typical =
      upper_median(pool_of(room, way.count, [&](int i) { return lines[i].spare[UNEVENNESS]; }));
  for_each(way.count, [&](int number) {
    bool is_scratch = false;
#pragma unroll 1
    for (int other = max(number - 1, 0); other <= min(number + 1, way.count - 1); ++other) {
      const float* facts = lines[other].spare;
      is_scratch |= fabsf(facts[HEIGHT]) > LINE_SIGMAS * typical_height &&
                    facts[UNEVENNESS] > UNEVEN * typical;
    }
    lines[number].fresh = is_scratch
                              ? among_neighbours(lines->spare + OFFSET, number, way.count, few)
                              : lines[number].spare[OFFSET];
  });
  return true;
}
