"""Reading a band-limited signal between its samples. Importing this module loads Numba."""

from finn.core.jit import compiled
from finn.core.types import Array


@compiled
def interpolate(
    samples: Array, table: Array, spacing: float, first: int, offset: int, out: Array
) -> None:
    """Set out[r, m] to row r's value at the position ``(first + m) * spacing``.

    `table` holds the kernel for evenly spaced fractions from 0 to 1. For a position with the whole
    part k, it covers the samples from ``k - offset`` on.
    """
    n_fractions, length = table.shape[0] - 1, table.shape[1]
    for row in range(out.shape[0]):
        for m in range(out.shape[1]):
            # Each position is computed afresh: a running sum would drift over hours.
            position = (first + m) * spacing
            whole = int(position)
            fraction = (position - whole) * n_fractions
            entry = int(fraction)
            below, above = table[entry], table[entry + 1]
            window = samples[row, whole - offset :]
            lower = upper = 0.0
            for tap in range(length):
                lower += below[tap] * window[tap]
                upper += above[tap] * window[tap]
            out[row, m] = lower + (upper - lower) * (fraction - entry)
