"""The standard jobs of the field, each against its usual method in a plain loop."""
