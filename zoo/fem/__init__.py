"""Finite elements: tensors in, tensors out, batched and differentiable."""
