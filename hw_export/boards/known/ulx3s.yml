# The pins are those of amaranth-boards 0.0.21. The board is also sold with a 12F, a 25F or a 45F, on the same pins.
format_version: 1
name: ULX3S
part: LFE5U-85F-6BG381C
clock_mhz: 25
loader: ulx3s
pins:
  clock: G2
  rx: M1
  tx: L4
  reset: R1      # the first fire button
  test_led: B2   # LED 0
  safe_led: C2   # LED 1
  high: [L2, F1]   # the ESP32's GPIO 0, which selects its boot mode: L2 up to v3.0, and F1 on v3.1.6
