"""Time to a stated accuracy, beside other libraries. docs/benchmarks.md gives the method."""
