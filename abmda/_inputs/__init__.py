"""Run files, tables, and the study that they describe."""
