"""Crystal orientations: quaternions, Euler angles, Laue classes, unit cells and misorientations."""
