"""What is measured on a take: the verdict, gait, tasks and kinetics."""
