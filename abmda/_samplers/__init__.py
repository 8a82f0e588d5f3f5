"""Markov chains on trajectories and parameters."""
