"""The socket client, and the launcher that starts it together with i-PI."""
