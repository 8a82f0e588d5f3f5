"""The plugin host: hooks, loading, the conformance check and the scaffold."""
