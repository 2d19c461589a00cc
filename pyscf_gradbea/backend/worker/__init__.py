"""All that runs beside block2, in the worker process."""
