"""`tune` against grids, Optuna, Betty and BOAT."""
