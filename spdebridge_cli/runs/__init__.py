"""Running a sampler: workers, checkpoints and the result file."""
