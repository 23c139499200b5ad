"""Catalogues of thousands of sources, summed as series in frequency with a bounded error."""
