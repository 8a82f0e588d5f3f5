"""Tracing plain Python into programs, and bounding their supports by polyhedra."""
