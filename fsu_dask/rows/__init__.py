"""A job's rows: their columns by role, the sets that they fall into, and what is known of them."""
