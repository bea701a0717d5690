"""Schedules as arrays, as tables and as a result folder."""
