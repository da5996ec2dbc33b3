"""From a seed to the moments of each term: jobs, tasks, workers and scouts."""
