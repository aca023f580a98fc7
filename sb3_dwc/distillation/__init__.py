"""Turning a trained agent into a DWC with DAgger."""
