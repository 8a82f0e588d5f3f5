"""What an author writes against: axes, selectors, models, operators and distributions."""
