"""What is optimised, a kind to a file, with its inner product and its bounds."""
