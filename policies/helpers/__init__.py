"""What policies are built with: compiling, random numbers, parameters and schedules."""
