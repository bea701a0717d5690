"""The experiments of the paper (section III), on synthetic fleets. See docs/paper.md."""
