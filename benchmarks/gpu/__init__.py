"""What the sampler asks of a GPU: counted on any machine, and timed where there is one."""
