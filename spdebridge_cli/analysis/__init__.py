"""Diagnostics, assumption checks, tables and figures. Nothing here samples."""
