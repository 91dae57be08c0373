// Where the model check's tiles of 8×8 pixels lie, as in _model_check/tiles.py.
#pragma once
#include "../common/block.cuh"
#include "../common/values.cuh"

constexpr int SIDE = PY(_model_check.tiles.SIDE);

// The columns of the table of diagnostics, as `DIAGNOSTICS` lists them in
// _model_check/diagnostics.py.
enum Diagnostic {
  ALTERNATING,
  BANDS,
  SMEARED,
  UNEVEN,
  BLOTCHES,
  STEP,
  OPPOSITE,
  PATTERN,
  SPREAD,
  BLACK_SHARE,
  CONSTANT,
  SPOT,
  DIAGNOSTICS
};

// The i-th of `count` places below `length`, from the first to the last.
DEVICE int evenly(int i, int count, int length) { return i * (length - 1) / max(1, count - 1); }

struct Sample {
  int height, width, down, across;

  DEVICE int tiles() const { return down * across; }

  // One of a tile's 64 pixels, in raster order, in the block's own image.
  DEVICE Real pixel(const Batch& batch, int tile, int place) const {
    const int y = evenly(tile / across, down, height - SIDE + 1) + place / SIDE;
    const int x = evenly(tile % across, across, width - SIDE + 1) + place % SIDE;
    return value_at(batch, blockIdx.x, y, x);
  }
};
