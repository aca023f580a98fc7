"""A part of each family whose LUTs can be counted."""

PARTS = ["xc7a15tfgg484-1", "LFE5U-25F-6BG381C", "iCE40UP5K-SG48I"]
