"""From Pyomo blocks to sparse matrices."""
