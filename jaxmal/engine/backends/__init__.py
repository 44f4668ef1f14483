"""How a batch of runs is laid out and compiled. Nothing else knows of batch axes or XLA."""
