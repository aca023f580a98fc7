"""Compile a trained DWC to Verilog, a Vivado project and C."""
