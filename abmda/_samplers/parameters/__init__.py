"""Updates of θ: given a trajectory, with the trajectory summed out, and together with it."""
