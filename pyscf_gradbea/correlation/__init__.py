"""Dynamic correlation, from the public interface of a state."""
