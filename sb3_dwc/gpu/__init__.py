"""The controller's passes on a GPU."""
