"""The CPU and CUDA, behind one interface."""
