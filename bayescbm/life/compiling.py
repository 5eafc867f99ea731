"""How the numerical kernels are compiled."""

import numba

# Sums may be reordered, which lets loops use vector instructions. Infinities keep their meaning.
compiled = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})
