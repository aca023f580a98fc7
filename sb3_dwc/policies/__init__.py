"""One thin policy class per algorithm, all around one `Controller`."""
