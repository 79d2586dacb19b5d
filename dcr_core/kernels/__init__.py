"""The solvers' hot loops, compiled by Numba. docs/solver.md has the mathematics.

Kernels take a read-only `Problem` and a `Work` of scratch arrays (memory.py), and never allocate.
From the bottom up: trees.py finds shortest paths, rates.py prices one path, bounds.py prices all
paths from below, labels.py finds the path whose bound is least, and search.py repeats that until
the bound meets the best price. dual.py is the paper's section 4, and prices.py borrows its line
search for the hard cases.
"""
