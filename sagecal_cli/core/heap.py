"""Whether malloc keeps what is freed, which only the program may decide and not a library."""

#: The size of an array whose pages, once it is freed, surely serve later ones. The program sets it.
reusable_bytes = 0
