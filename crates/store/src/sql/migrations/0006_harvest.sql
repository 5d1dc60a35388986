-- A hub's clock over the ids of records and departures. Those up to last_id that no earlier row
-- covers are dated time, in seconds since 1970.
CREATE TABLE datestamps (
    last_id BIGINT PRIMARY KEY,
    time BIGINT NOT NULL UNIQUE
);

-- Objects of AXDBOUT that those who could see them may no longer. id is from the same counter as a
-- record's. open and readers are those of the record that has gone, with readers empty for null.
CREATE TABLE departures (
    id INTEGER PRIMARY KEY,
    axoid BLOB NOT NULL,
    member TEXT NOT NULL,
    open INTEGER NOT NULL,
    readers TEXT NOT NULL
);
CREATE INDEX departures_by_object ON departures (axoid, member);
CREATE INDEX departures_by_member ON departures (member, id);
CREATE INDEX open_departures ON departures (id) WHERE open > 0;
CREATE INDEX open_departures_by_member ON departures (member, id) WHERE open > 0;

-- The current records of AXDBOUT. No other query words its conditions so, and none is led here.
CREATE INDEX listed_records ON records (id) WHERE shelf < 1 AND current > 0;
CREATE INDEX listed_records_by_member ON records (member, id) WHERE shelf < 1 AND current > 0;
CREATE INDEX open_listed_records ON records (id) WHERE shelf < 1 AND current > 0 AND open > 0;
CREATE INDEX open_listed_records_by_member ON records (member, id)
WHERE shelf < 1 AND current > 0 AND open > 0;

-- Random keys that the node makes for itself.
CREATE TABLE secrets (
    name TEXT PRIMARY KEY,
    value BLOB NOT NULL
);
