"""One file an experiment. Installed as `jaxmotion.configs`."""
