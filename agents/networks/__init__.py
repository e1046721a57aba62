"""What the agents compute, from what they see to the caches. Nothing here trains or reads a file."""
