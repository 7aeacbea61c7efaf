"""What all jobs share: opening the input, keeping a checkpoint, and delivering the output."""
