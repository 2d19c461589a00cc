"""The methods, as recipes of stages over a plain run state. Start at loop.py."""
