"""An export folder as other commands read it: its manifest and its files."""
