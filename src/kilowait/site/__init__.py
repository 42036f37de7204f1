"""Plain data about a site: its loads, its sessions and its grid connection."""
