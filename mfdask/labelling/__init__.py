"""Everything that only `label` needs: its options, passes, tasks, memory costs and result."""
