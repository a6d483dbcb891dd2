"""The forms of an export. Each is a `base.Form`."""
