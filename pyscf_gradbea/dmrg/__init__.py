"""Sweep schedules and error estimates."""
