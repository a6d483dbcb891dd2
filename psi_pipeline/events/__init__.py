"""Event sequences: exact ticks, periods and confirmation."""
