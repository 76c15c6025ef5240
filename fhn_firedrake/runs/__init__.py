"""Run folders: claiming one, and writing and reading what it holds."""
