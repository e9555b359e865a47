"""One run from start to result: a model, an estimator, the scheduler and the run file."""
