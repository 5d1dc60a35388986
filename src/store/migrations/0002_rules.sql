-- What has happened, as JSON, until every rule that acts on events has had it.
CREATE TABLE events (
    id INTEGER PRIMARY KEY,
    body TEXT NOT NULL
);
INSERT INTO counters (name, value) VALUES ('last_event', 0);
