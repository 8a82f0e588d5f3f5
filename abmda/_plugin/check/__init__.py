"""The conformance check: what a plugin's Python does, held against what abmda made of it."""
