"""Independent answers, shared by the tests and the benchmarks."""
