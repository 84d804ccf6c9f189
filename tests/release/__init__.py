"""What releases 958f0cd and fc44521 promised, checked through the public API alone."""
