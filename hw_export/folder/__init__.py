"""The export folder: its manifest, its README, and putting it on disk."""

from hw_export.folder.write import write_folder as write_folder
