"""Reading Keras and Larq models from their configuration and weights, without TensorFlow."""
