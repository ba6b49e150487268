"""Small tools that every layer uses: safe logarithms, and implicit derivatives."""
