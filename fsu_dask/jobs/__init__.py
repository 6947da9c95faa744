"""Every kind of job, as one or more runs of the pipeline or of the sums at scattered points."""
