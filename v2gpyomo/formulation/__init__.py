"""From a scenario and its blocks to Pyomo models, and the checks that need the blocks."""
