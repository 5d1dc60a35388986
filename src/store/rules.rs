//! What is stored of rules.
