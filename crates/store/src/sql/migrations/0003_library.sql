-- Mapping tables as they were written. publisher is empty for the default table. digest stands for
-- what a table does.
CREATE TABLE mappings (
    publisher TEXT PRIMARY KEY,
    added BIGINT NOT NULL,
    digest TEXT NOT NULL,
    text TEXT NOT NULL
);

-- In the library: the digest of the table that a record went through, and the record as that table
-- made it. The signed body stays as it is.
ALTER TABLE records ADD COLUMN mapping TEXT;
ALTER TABLE records ADD COLUMN mapped BLOB;
