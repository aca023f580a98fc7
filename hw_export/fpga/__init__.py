"""What the compiler knows of FPGAs."""
