"""Position from one mirror image: chapter 3 of Jadaliha's thesis (Michigan State University, 2013)."""
