"""Starting and watching i-PI and its drivers, and reading and writing its inputs."""
