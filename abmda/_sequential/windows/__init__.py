"""A stretch of time cut from a Problem: as a Problem of its own, and simulated forward."""
