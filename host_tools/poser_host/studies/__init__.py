"""The paper's experiments: trials, their grids, a resumable runner, tables and plots."""
