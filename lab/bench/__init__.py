"""The long measurements behind docs/benchmarks.md. Each module has a `main` that prints Markdown."""
