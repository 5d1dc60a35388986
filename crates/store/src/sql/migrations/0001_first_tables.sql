-- Small values that belong to the node as a whole.
CREATE TABLE counters (
    name TEXT PRIMARY KEY,
    value BIGINT NOT NULL
);
INSERT INTO counters (name, value)
VALUES ('last_record', 0), ('last_follow', 0), ('last_news', 0), ('acknowledged', 0);

-- The certificates that records were signed with.
CREATE TABLE signers (
    id INTEGER PRIMARY KEY,
    certificate BLOB NOT NULL UNIQUE
);

-- Signed records. shelf is 0 for AXDBOUT, 1 for AXDBIN and 2 for AXDB. An id is never used twice.
-- current is 1 on an object's newest record unless that is a withdrawal.
CREATE TABLE records (
    id INTEGER PRIMARY KEY,
    shelf INTEGER NOT NULL,
    axoid BLOB NOT NULL,
    member TEXT NOT NULL,
    precedence BIGINT NOT NULL,
    seq BIGINT NOT NULL,
    current INTEGER NOT NULL,
    info_hash TEXT,
    open INTEGER NOT NULL,
    signer INTEGER NOT NULL REFERENCES signers (id),
    signature BLOB NOT NULL,
    body BLOB NOT NULL
);
CREATE UNIQUE INDEX records_by_object ON records (shelf, axoid, member, precedence);
CREATE INDEX records_by_log ON records (shelf, member, seq);
CREATE INDEX records_by_swarm ON records (info_hash) WHERE info_hash IS NOT NULL;
CREATE INDEX open_records ON records (member, seq) WHERE open = 1;

-- Records that are no longer current, until the search index has dropped them.
CREATE TABLE retired (
    record INTEGER PRIMARY KEY,
    shelf INTEGER NOT NULL
);

-- How much of each publisher's log AXDBOUT holds. lease is null for the node's own log, and for
-- one whose lease has ended.
CREATE TABLE logs (
    member TEXT PRIMARY KEY,
    id BIGINT NOT NULL,
    seq BIGINT NOT NULL,
    mark BIGINT NOT NULL,
    objects BIGINT NOT NULL,
    live BIGINT NOT NULL,
    ended_at BIGINT NOT NULL,
    lease BIGINT
);

-- Content on this node's disk. dir is relative to the home, except for content published in place.
-- leads is null unless outsiders may have it.
CREATE TABLE contents (
    info_hash TEXT PRIMARY KEY,
    name TEXT NOT NULL,
    info BLOB NOT NULL,
    manifest TEXT NOT NULL,
    dir TEXT NOT NULL,
    stamps BLOB NOT NULL,
    leads BLOB,
    seeding INTEGER NOT NULL
);
CREATE INDEX public_contents ON contents (name) WHERE leads IS NOT NULL;

-- Swarms that the operator has paused or limited.
CREATE TABLE controls (
    info_hash TEXT PRIMARY KEY,
    paused INTEGER NOT NULL,
    upload BIGINT,
    download BIGINT
);

-- Completed downloads, as this node's trackers have heard of them.
CREATE TABLE downloads (
    info_hash TEXT PRIMARY KEY,
    by_members BIGINT NOT NULL,
    by_outsiders BIGINT NOT NULL
);

-- Downloads that have not finished.
CREATE TABLE wanted (
    id TEXT PRIMARY KEY,
    request BLOB NOT NULL
);

-- Followed channels by their path, and outside feeds by their URL.
CREATE TABLE follows (
    id INTEGER PRIMARY KEY,
    target TEXT NOT NULL UNIQUE,
    download INTEGER NOT NULL,
    bookmark BLOB NOT NULL
);

-- The newest record that each followed channel has had of each object.
CREATE TABLE heard (
    follow BIGINT NOT NULL,
    axoid BLOB NOT NULL,
    member TEXT NOT NULL,
    precedence BIGINT NOT NULL,
    item BLOB NOT NULL,
    PRIMARY KEY (follow, axoid, member)
);

-- item is the SHA-256 of an object's member and AXOID, or of an outside feed's URL and a guid. Such
-- an item has precedence 0, and is not shown if it was there before its feed was followed.
-- fetching is 0 if unwanted, 1 until it is fetched, 2 after that and 3 if that was cancelled.
CREATE TABLE news (
    id INTEGER PRIMARY KEY,
    item BLOB NOT NULL,
    precedence BIGINT NOT NULL,
    follow BIGINT NOT NULL,
    heard BIGINT NOT NULL,
    body BLOB NOT NULL,
    shown INTEGER NOT NULL,
    fetching INTEGER NOT NULL DEFAULT 0,
    failures BIGINT NOT NULL DEFAULT 0,
    due BIGINT NOT NULL DEFAULT 0,
    transfer TEXT,
    error TEXT,
    UNIQUE (item, precedence)
);
CREATE INDEX unfetched_news ON news (due, id) WHERE fetching = 1;
CREATE INDEX withdrawals_in_news ON news (follow, id) WHERE precedence % 2 = 1;

-- Hubs to try when no WebCache answers. live is 1 for those that were part of the network when
-- this node last looked.
CREATE TABLE hubs (
    name TEXT PRIMARY KEY,
    address TEXT NOT NULL,
    live INTEGER NOT NULL
);

-- On the authority's node: invitations by the SHA-256 of their secret, and who has joined.
CREATE TABLE invitations (
    digest BLOB PRIMARY KEY,
    name TEXT NOT NULL,
    role TEXT NOT NULL,
    expires BIGINT NOT NULL,
    certificate BLOB
);

CREATE TABLE members (
    name TEXT PRIMARY KEY,
    role TEXT NOT NULL,
    joined BIGINT NOT NULL,
    certificate BLOB NOT NULL
);
