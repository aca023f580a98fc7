"""From what training saved (a zip, a run folder, VecNormalize statistics) to a Circuit."""
