"""A module for each format of crystals. Each hands over entries: see entry.py."""
