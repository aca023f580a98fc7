"""How a controller follows its set points."""
