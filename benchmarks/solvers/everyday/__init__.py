"""Jobs as users write them, run with no argument from good and bad starts."""
