-- What has happened, as JSON, until it has been handed to the rules that listen to it.
CREATE TABLE events (
    id INTEGER PRIMARY KEY,
    body TEXT NOT NULL
);
INSERT INTO counters (name, value) VALUES ('last_event', 0);

-- origin is the rule's file as JSON. last_run is when its last scheduled run ended.
CREATE TABLE rules (
    name TEXT PRIMARY KEY,
    origin TEXT NOT NULL,
    added BIGINT NOT NULL,
    last_run BIGINT
);

-- The log of each rule, a run as JSON to a row.
CREATE TABLE runs (
    rule TEXT NOT NULL REFERENCES rules (name) ON DELETE CASCADE,
    number BIGINT NOT NULL,
    body TEXT NOT NULL,
    PRIMARY KEY (rule, number)
);

-- What each publishing rule last made of each of its objects, as JSON.
CREATE TABLE marks (
    rule TEXT NOT NULL REFERENCES rules (name) ON DELETE CASCADE,
    axoid BLOB NOT NULL,
    body TEXT NOT NULL,
    PRIMARY KEY (rule, axoid)
);

-- Events that a rule has yet to tell of.
CREATE TABLE notices (
    rule TEXT NOT NULL REFERENCES rules (name) ON DELETE CASCADE,
    event BIGINT NOT NULL,
    body TEXT NOT NULL,
    failures BIGINT NOT NULL DEFAULT 0,
    due BIGINT NOT NULL DEFAULT 0,
    PRIMARY KEY (rule, event)
);
CREATE INDEX notices_by_turn ON notices (rule, due, event);
