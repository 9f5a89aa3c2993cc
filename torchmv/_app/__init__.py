"""The command line: configs, jobs and run folders."""
