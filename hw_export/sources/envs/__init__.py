"""Which task a model belongs to, making it, and playing it."""
