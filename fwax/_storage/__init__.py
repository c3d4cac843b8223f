"""Files that outlive a process: safe writing, and descriptions of what was run."""
