"""The lineage sampler: moves on whole lines of descent, in a forest with a node for each agent."""
