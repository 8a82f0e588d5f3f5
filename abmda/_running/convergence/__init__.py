"""What is kept of every draw, and whether those draws are enough."""
