"""Several processes: reductions across ranks, and a y that FSDP2 has sharded."""
