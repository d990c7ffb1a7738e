"""Run each as a module, such as `python -m benchmarks.paper_tables`; `--quick` is a smoke test."""
