"""The export folder: its manifest, its README, and putting it on disk."""
