"""The Markov chains that resample-move and the cycle carry from window to window."""
