"""The time, memory and communication of a step."""
