"""Who sends which terms to whom, and their sums: routing and the tree. No I/O."""
