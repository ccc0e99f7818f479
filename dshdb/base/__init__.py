"""What every layer needs: errors, limits, arrays, progress, forks and plain files."""
