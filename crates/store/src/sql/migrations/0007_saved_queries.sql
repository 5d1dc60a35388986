-- Queries that each operator has kept, as text.
CREATE TABLE saved_queries (
    operator TEXT NOT NULL,
    name TEXT NOT NULL,
    query TEXT NOT NULL,
    PRIMARY KEY (operator, name)
);
