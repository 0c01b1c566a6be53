"""Public calls that stand on the pipeline. `fastsky.__all__` lists the public names."""
