"""Compiled CPU kernels. `sb3_dwc.lut_layer` and `sb3_dwc.wiring` define what they compute."""
