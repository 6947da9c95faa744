"""`pairs`: the densities of all the columns of a table, and of each two, in shared passes."""
