"""A schedule as data, and its independent replay."""
