-- The latest record of each object in AXDBOUT that is a withdrawal, or a later version with a
-- restriction. Its row in records is never deleted with a lease or a log. number gives the order of
-- arrival.
CREATE TABLE retractions (
    member TEXT NOT NULL,
    axoid BLOB NOT NULL,
    precedence BIGINT NOT NULL,
    number BIGINT NOT NULL,
    PRIMARY KEY (member, axoid)
);
CREATE INDEX retractions_in_order ON retractions (member, number);
INSERT INTO retractions (member, axoid, precedence, number)
SELECT member, axoid, MAX(precedence), MAX(id) FROM records
WHERE shelf = 0 AND (precedence % 2 = 1 OR readers IS NOT NULL AND precedence > 2)
GROUP BY member, axoid;
INSERT INTO counters (name, value)
SELECT 'last_retraction', value FROM counters WHERE name = 'last_record';

-- The digest of a publisher's retractions. Where it is null, it is computed from them.
ALTER TABLE logs ADD COLUMN retractions BIGINT;

-- The highest precedence of each of the node's own objects that it has taken back from the hubs.
CREATE TABLE reconciled (
    axoid BLOB PRIMARY KEY,
    precedence BIGINT NOT NULL
);
-- What the node has published so far stands, whatever older retraction a hub may still hold. Only
-- its own log has entries and no lease.
INSERT INTO reconciled (axoid, precedence)
SELECT axoid, MAX(precedence) FROM records
WHERE shelf = 0 AND member IN (SELECT member FROM logs WHERE lease IS NULL AND seq > 0)
GROUP BY axoid HAVING MAX(precedence) > 2;
