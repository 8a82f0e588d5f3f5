"""What a run gives back: diagnostics, files, plots and the report."""
