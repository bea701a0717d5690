"""Ways to solve a compiled fleet. None of them knows anything of batteries."""
