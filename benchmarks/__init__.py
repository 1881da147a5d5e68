"""Speed and memory beside the peers, and the pipeline's error rates."""
