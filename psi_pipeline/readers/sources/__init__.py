"""Naming, listing and opening: folders, archives and URLs. Nothing here knows a format."""
