"""Small tools that every layer uses: errors, array types, clocks, files and threads."""
