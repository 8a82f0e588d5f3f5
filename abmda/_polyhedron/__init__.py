"""The posterior's support as linear constraints: a sparse basis, starts, contradictions."""
