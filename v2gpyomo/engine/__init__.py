"""From a formulation to a verified result: compile, coordinate, find integers, solve."""
