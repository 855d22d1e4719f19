"""Training a layer on sharp images, and logging to TensorBoard."""
