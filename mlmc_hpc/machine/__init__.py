"""What the process runs on: launcher, memory, threads and caches."""
