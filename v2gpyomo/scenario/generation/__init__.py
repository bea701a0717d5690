"""Seeded synthetic fleets with the statistics that the paper gives for its private data."""
