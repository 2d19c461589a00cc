"""The only code that knows block2, which runs in a worker process."""
