"""What release 958f0cd promised, checked through the public API alone."""
