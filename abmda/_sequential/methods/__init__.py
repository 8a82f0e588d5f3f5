"""The ways of filtering. Each implements `interface.Method`."""
