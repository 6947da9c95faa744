"""The one route to a job's windows: given, by a rule, by neighbours or chosen from the rows."""
