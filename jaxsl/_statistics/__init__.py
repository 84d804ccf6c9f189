"""NumPy statistics of clouds of points, which the warm-up and the emulator share."""
