"""How well the coarse grid holds a field, in norms and in spectra."""
