"""The lattice engine: expectations by quadrature, for a state of one number."""
