"""Running a service: requests, reloads, metrics and systemd."""
