"""Rules on how fast an action changes, which speak of two steps."""
