-- The members that a restricted record is for, its publisher among them, each between commas.
ALTER TABLE records ADD COLUMN readers TEXT;
CREATE INDEX restricted_records ON records (member, axoid) WHERE readers IS NOT NULL;

-- The newest record that a channel has announced of each object that has been restricted.
CREATE TABLE announced_readers (
    member TEXT NOT NULL,
    axoid BLOB NOT NULL,
    precedence BIGINT NOT NULL,
    info_hash TEXT,
    readers TEXT,
    PRIMARY KEY (member, axoid)
);
