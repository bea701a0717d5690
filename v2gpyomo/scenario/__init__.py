"""Scenario files, checked and put on the time grid."""
