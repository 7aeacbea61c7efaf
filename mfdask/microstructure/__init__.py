"""Everything that only `grains` needs: its options, passes, tasks and result."""
