"""Work that spans many designs: comparisons, studies, export and the books' tables."""
