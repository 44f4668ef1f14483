"""The command line. JAX is imported only inside commands, so that --help is quick."""
