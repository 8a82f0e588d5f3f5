"""The observed rows of a stream: those that were added, and which have been used."""
