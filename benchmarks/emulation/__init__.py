"""How right and how fast `jaxsl.emulate` is."""
