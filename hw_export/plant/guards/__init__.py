"""Finding the guards that keep a plant within its limits."""
