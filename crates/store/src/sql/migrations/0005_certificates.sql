-- In the authority's books: the certificates that members had before the one in members.certificate.
-- A revocation has to name them all.
CREATE TABLE certificates (
    name TEXT NOT NULL,
    pem TEXT NOT NULL,
    PRIMARY KEY (name, pem)
);

-- How many certificates the revocation list named when the news was last rid of their records.
INSERT INTO counters (name, value) VALUES ('revoked', 0);
