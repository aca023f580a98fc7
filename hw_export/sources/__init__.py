"""Opening what a design comes from: a saved model, and its task."""
