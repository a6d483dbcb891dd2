"""A module for each stage: its typed task, its typed result, and the function that runs it."""
