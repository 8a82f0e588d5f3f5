"""The functions that scripts and commands call, each taking a study."""
