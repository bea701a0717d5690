"""Many solves on one engine."""
