"""Chains over processes or a cluster: rounds, stopping and checkpoints."""
