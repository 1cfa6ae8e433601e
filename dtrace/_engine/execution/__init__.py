"""What a process does with its chunks, on the driver or on a worker."""
