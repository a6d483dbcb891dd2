"""Small jobs that call every kernel, so that all can be compiled ahead of their use."""
