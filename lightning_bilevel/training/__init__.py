"""What the Trainer drives: one all-or-nothing step, the optimiser that it counts, and checkpoints."""
