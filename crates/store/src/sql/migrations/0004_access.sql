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

-- The audit log. No row is ever changed or deleted.
CREATE TABLE audit (
    number BIGINT PRIMARY KEY,
    time BIGINT NOT NULL,
    who TEXT NOT NULL,
    action TEXT NOT NULL,
    axoid BLOB,
    version BIGINT,
    detail TEXT NOT NULL,
    count BIGINT NOT NULL
);
INSERT INTO counters (name, value) VALUES ('last_audit', 0);
