"""The socket client that serves i-PI with steps or with forces."""
