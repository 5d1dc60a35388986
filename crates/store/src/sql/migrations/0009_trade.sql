-- A record's terms in CBOR, unless they are the default.
ALTER TABLE records ADD COLUMN terms BLOB;
CREATE INDEX records_with_terms ON records (member, axoid)
WHERE terms IS NOT NULL AND info_hash IS NOT NULL;

-- announced_readers now also has the objects that have had terms, or have been withdrawn.
ALTER TABLE announced_readers ADD COLUMN terms BLOB;
-- The certificate under which that record was signed, and whether it has been revoked since.
ALTER TABLE announced_readers ADD COLUMN signer BLOB;
ALTER TABLE announced_readers ADD COLUMN revoked INTEGER NOT NULL DEFAULT 0;
INSERT INTO announced_readers (member, axoid, precedence)
SELECT member, axoid, MAX(precedence) FROM heard
WHERE NOT EXISTS (SELECT 1 FROM announced_readers known
                  WHERE known.member = heard.member AND known.axoid = heard.axoid)
GROUP BY member, axoid HAVING MAX(precedence) % 2 = 1;

-- Takedowns and revoked licences as they were signed. issuer is empty for the authority.
CREATE TABLE bulletins (
    issuer TEXT NOT NULL,
    digest BLOB NOT NULL,
    sealed BLOB NOT NULL,
    PRIMARY KEY (issuer, digest)
);

CREATE TABLE takedowns (
    member TEXT NOT NULL,
    axoid BLOB NOT NULL,
    PRIMARY KEY (member, axoid)
);

-- This member's requests, licences, deliveries, parcels and reported downloads, each in CBOR.
-- member is the other party.
CREATE TABLE ledger (
    kind TEXT NOT NULL,
    id TEXT NOT NULL,
    member TEXT NOT NULL,
    axoid BLOB,
    pending INTEGER NOT NULL,
    time BIGINT NOT NULL,
    body BLOB NOT NULL,
    PRIMARY KEY (kind, id, member)
);
CREATE INDEX ledger_by_object ON ledger (kind, axoid);
CREATE INDEX ledger_by_state ON ledger (kind, pending, member);

-- This member's messages that have not been acknowledged. They are signed when they are posted.
CREATE TABLE outbox (
    digest BLOB PRIMARY KEY,
    number BIGINT NOT NULL,
    recipient TEXT NOT NULL,
    envelope BLOB NOT NULL,
    needs_ack INTEGER NOT NULL,
    expires BIGINT,
    due BIGINT NOT NULL DEFAULT 0,
    posted INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX outbox_by_turn ON outbox (due, number);
INSERT INTO counters (name, value) VALUES ('last_message', 0);

-- On a hub: the messages that wait for their recipients.
CREATE TABLE mail (
    digest BLOB PRIMARY KEY,
    number BIGINT NOT NULL,
    sender TEXT NOT NULL,
    recipient TEXT NOT NULL,
    size BIGINT NOT NULL,
    expires BIGINT NOT NULL,
    sealed BLOB NOT NULL
);
CREATE INDEX mail_by_recipient ON mail (recipient, number);
CREATE INDEX mail_by_sender ON mail (sender, recipient, size);

-- On a hub: the signed encryption key of each member that has linked to it.
CREATE TABLE encryption_keys (
    member TEXT PRIMARY KEY,
    sealed BLOB NOT NULL
);

-- hash chains each entry to the one before it. Entries from before this migration have none.
ALTER TABLE audit ADD COLUMN bytes BIGINT;
ALTER TABLE audit ADD COLUMN complete INTEGER;
ALTER TABLE audit ADD COLUMN operator TEXT;
ALTER TABLE audit ADD COLUMN hash TEXT;

-- The hash of the last entry, which may have been pruned.
CREATE TABLE audit_head (
    id INTEGER PRIMARY KEY,
    hash TEXT NOT NULL
);
INSERT INTO audit_head (id, hash) VALUES (1, '');
