"""A hypothesis as people read it: which quantity it is about, along which factor, and with what estimates."""
