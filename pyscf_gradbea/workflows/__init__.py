"""Whole jobs, built on the public interface alone."""
