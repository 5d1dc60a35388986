//! What is stored of the library and its mapping tables.
