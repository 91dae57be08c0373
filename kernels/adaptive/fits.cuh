// The least squares of _adaptive/fits.py, whose constants these are, by one thread block.
#pragma once
#include "blocks.cuh"

// Fills the lower triangle for the terms before `end`, with the right side in the last row. The
// sums along each row of blocks come first, as in _adaptive/fits_cpu.py.
ROUTINE void normal_equations(const double* values, const double* weights, int end) {
  const int factors =
      1 + reduce<Greatest, int>(end, 0, [](int term) { return grid.layout.j[term]; });
  for_each(factors * (factors + 1) * MAX_A_SIDE, [&](int item) {
    const int y = item % MAX_A_SIDE, one = item / MAX_A_SIDE % factors,
              other = item / MAX_A_SIDE / factors;
    if (y >= grid.down() || other < one) return;
    const int across = grid.across();
    const double *first = work().at_blocks[1][one], *own = weights + y * across;
    const double* second = other < factors ? work().at_blocks[1][other] : values + y * across;
    double total = 0;
#pragma unroll 1
    for (int x = 0; x < across; ++x) total += own[x] * first[x] * second[x];
    work().by_row[one][other < factors ? other : FACTORS][y] = total;
    if (other < factors) work().by_row[other][one][y] = total;
  });
  for_each((end + 1) * end, [&](int item) {
    const int row = item / end, column = item % end, down = grid.down();
    if (column > row) return;
    const double* sums =
        work().by_row[grid.layout.j[column]][row < end ? grid.layout.j[row] : FACTORS];
    const double* first = work().at_blocks[0][grid.layout.i[column]];
    const double* second =
        work().at_blocks[0][row < end ? grid.layout.i[row] : 1];  // That one is 1.
    double total = 0;
#pragma unroll 1
    for (int y = 0; y < down; ++y) total += sums[y] * first[y] * second[y];
    work().normal[row < end ? row : TERMS][column] = total;
  });
}

// Cholesky's factor, whose last row has each term's gain. Its diagonal is kept as reciprocals.
DEVICE double* factor_row(int row) {
  __shared__ double triangle[(TERMS + 1) * (TERMS + 2) / 2];
  return triangle + row * (row + 1) / 2;
}

// A thread owns a row. It uses the rows above only after a barrier that follows their last change.
ROUTINE void factorise(const Fit* fit, int first, int end) {
  const int row = first + threadIdx.x == end ? TERMS : first + threadIdx.x;
  const bool takes_part = first + threadIdx.x <= end;
  double* own = factor_row(takes_part ? row : 0);
#pragma unroll 1
  for (int column = first; column < end; ++column) {
    __syncthreads();
    const double* pivot = factor_row(column);
    double rest = 0;
    if (takes_part && row >= column) {
      rest = work().normal[row][column];
#pragma unroll 1
      for (int k = first; k < column; ++k) rest -= own[k] * pivot[k];
      if (row == column) own[row] = rsqrt(fmax(rest + fit->ridge, 1e-300));
    }
    __syncthreads();
    if (takes_part && row > column) own[column] = rest * pivot[column];
  }
  __syncthreads();
}

ROUTINE void solve(Fit* fit, int first, int end) {
  once([&] {
    fit->first = first;
    fit->end = end;
#pragma unroll 1
    for (int term = end - 1; term >= first; --term) {
      double rest = factor_row(TERMS)[term];
#pragma unroll 1
      for (int later = term + 1; later < end; ++later)
        rest -= factor_row(later)[term] * fit->coefficients[later];
      fit->coefficients[term] = rest * factor_row(term)[term];
    }
  });
}

// Writes the values less the fit's polynomial. Without values, it writes minus the polynomial.
ROUTINE void subtract_fit(const Fit* fit, const double* values, double* out) {
  for_each(FACTORS * MAX_A_SIDE, [&](int item) {
    const int factor = item / MAX_A_SIDE, x = item % MAX_A_SIDE;
    double total = 0;
#pragma unroll 1
    for (int term = fit->first; term < fit->end; ++term) {
      if (grid.layout.i[term] == factor)
        total += fit->coefficients[term] * work().at_blocks[1][grid.layout.j[term]][x];
    }
    work().by_row[factor][0][x] = total;
  });
  for_each(grid.blocks(), [&](int block) {
    const int y = block / grid.across(), x = block % grid.across();
    double rest = values ? values[block] : 0;
#pragma unroll 1
    for (int factor = 0; factor < FACTORS; ++factor)
      rest -= work().at_blocks[0][factor][y] * work().by_row[factor][0][x];
    out[block] = rest;
  });
}

ROUTINE int count_known(const double* weights) {
  return sum_of<int>(grid.blocks(), [&](int block) { return weights[block] > 0; });
}

// Keeps the factorised fit up to one of the first so many degrees, if it is the cheapest so far.
ROUTINE void choose_degree(Fit* fit, int first, int degrees) {
  constexpr float TERM_PRICE = 3;
  once([&] {
    const int known = fit->known;
    double rest = fit->total;
    fit->best = 0;
#pragma unroll 1
    for (int degree = 0, term = first; degree < degrees; ++degree) {
#pragma unroll 1
      for (; term < grid.layout.ends[degree]; ++term) {
        rest -= factor_row(TERMS)[term] * factor_row(TERMS)[term];
      }
      const int used = term - first;
      const float cost = known * logf(fmax(float(rest / fit->total), 1e-12f)) + TERM_PRICE * used;
      if (cost < fit->least_cost && (used == 1 || 3 * used <= known)) {
        fit->least_cost = cost;
        fit->best = term;
      }
    }
  });
}

ROUTINE void start_fit(Fit* fit, const double* values) {
  const int known = sum_of<int>(grid.blocks(), [&](int i) { return fit->weights[i] > 0; });
  const double weight = sum_of<double>(grid.blocks(), [&](int i) { return fit->weights[i]; });
  const double total =
      sum_of<double>(grid.blocks(), [&](int i) { return fit->weights[i] * values[i] * values[i]; });
  once([&] {
    fit->first = fit->end = STEPS;
    fit->known = known;
    fit->ridge = 1e-8 * weight;
    fit->total = total + 1e-300;
    fit->least_cost = infinity();
  });
}

// Fits with the fit's own weights, and tries the first so many of the degrees. Only with all of
// them does it try the steps between the quadrants too.
ROUTINE void stiffest(Fit* fit, const double* values, int degrees) {
  start_fit(fit, values);
  if (fit->known) normal_equations(values, fit->weights, grid.layout.ends[degrees - 1]);
#pragma unroll 1
  for (int first = STEPS; fit->known && first >= (degrees == DEGREES ? 0 : STEPS); first -= STEPS) {
    factorise(fit, first, grid.layout.ends[degrees - 1]);
    choose_degree(fit, first, degrees);
    if (fit->best) solve(fit, first, fit->best);
  }
  subtract_fit(fit, values, fit->errors);
}

ROUTINE void plain_fit(Fit* fit, const double* values, const double* weights,
                       int degrees = DEGREES) {
  for_each(grid.blocks(), [&](int block) { fit->weights[block] = weights[block]; });
  stiffest(fit, values, degrees);
}
