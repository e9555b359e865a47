"""Study files: their keys, how they are read, and the job that they describe."""
