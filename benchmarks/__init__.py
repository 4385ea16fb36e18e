"""Speed and memory on this machine, beside other tools. `make benchmark` runs them all."""
