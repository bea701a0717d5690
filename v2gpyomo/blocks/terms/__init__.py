"""The terms of the objective, one block each."""
